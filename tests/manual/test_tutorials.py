"""The tutorials' own commands, against one real Keycloak that is started as their first page says."""

import re

import pytest
import yaml
from playwright.sync_api import expect

from support import envoy_gateway
from support.cluster import ADMIN, Cluster
from support.gateway_crds import install_definitions
from support.keycloak import START_SECONDS
from support.ports import split
from support.programs import install, program
from support.tutorial import Clone, Terminal, cut
from support.wait import PATIENCE

# The first test also waits for Keycloak to start.
pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def clone(module_lab):
    # A download may take longer than a page's command is given.
    install("keycloak")
    install("system", "jq")
    clone = Clone(module_lab.folder)
    # The build under test stands in for `cargo install`.
    _, tools, keycloak = cut(
        clone.page("tutorial-setup.md"), "Install Envoy, Keycloak and jq", "Start Keycloak"
    )
    terminal = Terminal(module_lab, clone)
    terminal.follow(tools)
    command, ready = re.search(r"```sh\n(.*?)```.*?it prints `(.*?)`", keycloak, re.DOTALL).groups()
    terminal.type(command)
    terminal.bash.wait_until(lambda: ready in terminal.bash.output, repr(ready), START_SECONDS)
    return clone


@pytest.fixture
def terminal(lab, clone):
    return Terminal(lab, clone)


def browse(page, step: str) -> None:
    """Opens the step's link, and signs in if it says to."""
    page.goto(re.search(r"<(http.*?)>", step)[1])
    if account := re.search(r"ign in as `(\w+)`, with the password `(\w+)`", step):
        page.fill("#username", account[1])
        page.fill("#password", account[2])
        page.click("#kc-login")


def test_protect_an_api(clone, terminal):
    terminal.follow(clone.page("tutorial-api.md"))


def test_add_browser_sign_in(clone, terminal, page):
    before, after = cut(clone.page("tutorial-sign-in.md"), "Sign in")
    terminal.follow(before)
    steps = re.findall(r"^\d\. .*(?:\n   .*)*", after, re.MULTILINE)
    assert len(steps) == 4
    for step in steps:
        browse(page, step)
        # Each step ends with what the reader sees.
        seen = re.findall(r"`(.*?)`", step)[-1]
        expect(page.locator("body")).to_contain_text(seen, timeout=PATIENCE * 1000)
    terminal.follow(after)


def test_guard_an_mcp_server(clone, terminal, page):
    before, after = cut(clone.page("tutorial-mcp.md"), "Reject one in the inbox")
    terminal.follow(before)
    browse(page, after)
    note, button = re.search(r"Type `(.*?)` as the note, and press \*\*(\w+)\*\*", after).groups()
    page.get_by_role("textbox").fill(note)
    with page.expect_response("**/decision"):
        page.get_by_role("button", name=button).click()
    terminal.follow(after)


def test_a_wrong_client_secret_is_logged_as_the_troubleshooting_page_says(clone, terminal, page):
    before, after = cut(clone.page("tutorial-sign-in.md"), "Sign in")
    terminal.follow(before.replace("shop-web-secret", "wrong").replace("tutorial/sign-in", "tutorial/wrong"))
    browse(page, after)
    word = re.search(r"Keycloak says `(\w+)` for a wrong secret", clone.page("troubleshooting.md"))[1]
    terminal.expect_output(f"grep -o 'said {word}' doorward.log\n", f"said {word}\n")


GATEWAY_KINDS = ["GatewayClass", "Gateway", "HTTPRoute", "ReferenceGrant", "SecurityPolicy"]


def test_protect_an_api_on_kubernetes(lab, clone):
    # Not the shared one: the page installs under the names that other tests use.
    cluster = Cluster(lab)
    install_definitions(cluster, GATEWAY_KINDS)
    terminal = Terminal(lab, clone, cluster.kubeconfig(ADMIN))
    for name in ("kubectl", "helm"):
        clone.add_program(name, f'exec {program(name)} "$@"')
    text = clone.page("tutorial-kubernetes.md").replace("keycloak.keycloak.svc", "127.0.0.1")
    deploying, calling = cut(text, "Call the API")

    terminal.follow(deploying)
    gateway = stand_in_for_pods(lab, cluster, clone)
    terminal.follow(calling.replace(clone.ports["8080"], str(split(gateway.address)[1])))


def stand_in_for_pods(lab, cluster, clone):
    """Starts Doorward, the API and the gateway from what the API server holds, and gives the gateway."""

    def get(*what: str) -> dict:
        return yaml.safe_load(cluster.kubectl("get", *what, "--output=yaml"))

    pod = get("deployment/doorward", "--namespace=doorward")["spec"]["template"]["spec"]
    policy = get("configmap/doorward", "--namespace=doorward")["data"]["policy.yaml"]
    account = cluster.kubeconfig(cluster.token("doorward", pod["serviceAccountName"]))
    doorward = lab.doorward(yaml.safe_load(policy), env=account)

    port = clone.ports["3000"]
    source = get("configmap/api", "--namespace=shop")["data"]["upstream.py"]
    lab.process("python3", lab.write("upstream.py", source), port, listens=f"127.0.0.1:{port}")

    resources = get(",".join([*GATEWAY_KINDS, "Service", "Namespace"]), "--all-namespaces")["items"]
    return envoy_gateway.start(lab, resources, {9191: doorward.grpc, int(port): f"127.0.0.1:{port}"})
