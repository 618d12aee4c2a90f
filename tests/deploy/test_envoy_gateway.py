"""deploy/envoy-gateway, through Envoy Gateway's own translator."""

import re
from pathlib import PurePosixPath

import pytest

from support import envoy_gateway
from support.control_planes import resources_in, spec_of
from support.manifests import DEPLOY
from support.ports import free_address
from support.programs import module_library
from support.upstream import echoed

MODULE = "envoy-gateway/module.yaml"
OWN_GROUP = "gateway.envoyproxy.io"
# As the manual says, the Gateway names the module's EnvoyProxy.
WITH_MODULE = {
    "infrastructure": {"parametersRef": {"group": OWN_GROUP, "kind": "EnvoyProxy", "name": "doorward"}}
}
LUA = {"type": "Inline", "inline": "function envoy_on_request(handle) end"}
# For each file, a policy that a team might put on its own route.
ROUTE_POLICIES = {
    "envoy-gateway/security-policy.yaml": (
        "SecurityPolicy",
        {"cors": {"allowOrigins": ["https://a.example.com"]}},
    ),
    "envoy-gateway/mcp.yaml": ("EnvoyExtensionPolicy", {"lua": [LUA]}),
    MODULE: ("EnvoyExtensionPolicy", {"lua": [LUA]}),
}


def with_site(file: str) -> list[dict]:
    return resources_in(file) + envoy_gateway.site(WITH_MODULE if file == MODULE else None)


@pytest.fixture
def start(lab, ports, shop_policy):
    def start(file: str, *more: dict):
        resources = [*with_site(file), *more]
        if file == MODULE:
            [registered] = spec_of(resources, "EnvoyProxy")["dynamicModules"]
            registered["source"]["local"]["path"] = str(module_library())
            [used] = resources[1]["spec"]["dynamicModule"]
            used["config"] |= {
                "config": [str(lab.write("policy.yaml", {"version": 1} | shop_policy))],
                "admin": free_address(),
            }
        return envoy_gateway.start(lab, resources, ports)

    return start


@pytest.mark.parametrize("file", ROUTE_POLICIES)
def test_every_policy_is_accepted(file):
    translated = envoy_gateway.translate(with_site(file))
    policies = [each for kind, all in translated.items() if kind.endswith("Policies") for each in all]
    assert len(policies) == sum(each["kind"].endswith("Policy") for each in resources_in(file)) > 0
    for policy in policies:
        [ancestor] = policy["status"]["ancestors"]
        assert [(each["type"], each["status"]) for each in ancestor["conditions"]] == [("Accepted", "True")]


@pytest.mark.parametrize("file", ROUTE_POLICIES)
def test_a_routes_own_policy_turns_the_check_off_unless_it_merges(start, file):
    kind, settings = ROUTE_POLICIES[file]
    target = {"group": envoy_gateway.GROUP, "kind": "HTTPRoute", "name": "shop"}
    for merge, status in [({}, 200), ({"mergeType": "StrategicMerge"}, 401)]:
        own = envoy_gateway.resource(
            kind, "own", f"{OWN_GROUP}/v1alpha1", targetRefs=[target], **settings | merge
        )
        assert start(file, own).get().status == status


def test_a_routes_own_processors_replace_doorward_even_if_they_merge():
    target = {"group": envoy_gateway.GROUP, "kind": "HTTPRoute", "name": "shop"}
    settings = {"mergeType": "StrategicMerge", "extProc": [{"backendRefs": [{"name": "shop", "port": 3000}]}]}
    own = envoy_gateway.resource(
        "EnvoyExtensionPolicy", "own", f"{OWN_GROUP}/v1alpha1", targetRefs=[target], **settings
    )
    made = str(envoy_gateway.translate([*with_site("envoy-gateway/mcp.yaml"), own])["xds"])
    assert set(re.findall(r"ext_proc/envoyextensionpolicy/default/(\w+)", made)) == {"own"}


def test_the_module_refuses_a_request_without_a_token_and_reads_a_body_past_envoys_buffer(start, issuer):
    envoy = start(MODULE)
    assert envoy.get().status == 401
    body = {"amount": 1, "padding": "x" * 60000}
    assert echoed(envoy.post("/refund", token=issuer.token(), body=body)).headers["x-auth-user"] == "alice"
    assert envoy.post("/refund", token=issuer.token(), body=body | {"amount": 100}).status == 403


def test_the_modules_paths_are_in_the_mounted_volumes():
    proxy, policy = (each["spec"] for each in resources_in(MODULE))
    [registered], [used] = proxy["dynamicModules"], policy["dynamicModule"]
    deployment = proxy["provider"]["kubernetes"]["envoyDeployment"]
    mounts = {mount["mountPath"]: mount["name"] for mount in deployment["container"]["volumeMounts"]}
    volumes = {volume["name"]: volume for volume in deployment["pod"]["volumes"]}
    library = PurePosixPath(registered["source"]["local"]["path"])
    image = volumes[mounts[str(library.parent)]]["image"]["reference"]

    dockerfile = (DEPLOY / "Dockerfile").read_text()
    stage = re.search(rf"--target (\S+) --tag {image} ", dockerfile)[1]
    assert re.search(rf"AS {stage}\nCOPY \S+ \S+ /{library.name}\n", dockerfile)
    assert library.name == module_library().name
    assert all("configMap" in volumes[mounts[path]] for path in used["config"]["config"])


def test_it_does_not_serve_a_route_with_the_gateway_apis_own_filter(lab, ports):
    route, grant = resources_in("gateway-api/external-auth.yaml")
    route["spec"]["parentRefs"] = [{"name": "eg"}]
    resources = [each for each in envoy_gateway.site() if each["kind"] != "HTTPRoute"] + [route, grant]
    [parent] = envoy_gateway.translate(resources)["httpRoutes"][0]["status"]["parents"]
    assert ("Accepted", "False") in [(each["type"], each["status"]) for each in parent["conditions"]]
