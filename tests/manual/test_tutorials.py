"""The tutorials' own commands, against one real Keycloak that is started as their first page says."""

import re

import pytest
from playwright.sync_api import expect

from support.keycloak import START_SECONDS
from support.programs import install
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
