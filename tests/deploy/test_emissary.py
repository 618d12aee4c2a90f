"""deploy/emissary: what Emissary's routing does to a request after its check."""

import pytest

from support import emissary
from support.backend import Reply
from support.control_planes import resources_in, spec_of
from support.upstream import echoed

HTTP = "emissary/http.yaml"
PROBES = ["/ambassador/v0/check_ready", "/ambassador/v0/check_alive"]


@pytest.fixture(params=["emissary/grpc.yaml", HTTP])
def auth_service(request):
    return resources_in(request.param)


def test_the_shipped_mapping_gives_no_second_way_to_a_guarded_path(lab, auth_service, ports, issuer):
    resources, token = auth_service + resources_in("emissary/mapping.yaml"), issuer.token()
    envoy = emissary.start(lab, resources, ports)
    assert echoed(envoy.get("/shop/orders", token=token)).path == "/orders"
    paths = ["/shop/admin/users", "/shop//admin/users", "/shopadmin/users"]
    assert [envoy.get(path, token=token).status for path in paths] == [403, 403, 404]


def test_a_prefix_without_its_slash_gives_one_unless_nothing_is_rewritten(lab, ports, issuer):
    resources = resources_in("emissary/grpc.yaml", "emissary/mapping.yaml")
    for change, reached in [({"prefix": "/shop"}, "/admin/users"), ({"rewrite": ""}, "/shopadmin/users")]:
        spec_of(resources, "Mapping").update(change)
        envoy = emissary.start(lab, resources, ports)
        assert echoed(envoy.get("/shopadmin/users", token=issuer.token())).path == reached


def test_a_mapping_on_a_header_that_doorward_edits_is_chosen_again(lab, auth_service, ports, issuer):
    other, token = lab.backend(Reply("other")), issuer.token()
    mappings = [
        emissary.mapping(),
        emissary.mapping(service="other", headers={"x-auth-groups": "beta"}),
        emissary.mapping(service="other", headers={"authorization": f"Bearer {token}"}),
        emissary.mapping(service="other", headers={"x-canary": "1"}),
    ]
    envoy = emissary.start(lab, auth_service + mappings, ports, {"other": other.address})

    def reaches_other(token, headers=()):
        return envoy.get(token=token, headers=headers).text == "other"

    assert reaches_other(issuer.token(groups=["beta"])) and reaches_other(token, {"x-canary": "1"})
    assert not reaches_other(token) and not reaches_other(token, {"x-auth-groups": "beta"})


def test_a_load_balancers_probes_pass_and_nothing_beside_them(lab, auth_service, ports):
    refusing = emissary.start(lab, auth_service, ports)
    assert [refusing.get(path, host="10.0.0.1").status for path in PROBES] == [403, 403]

    diagnostics = lab.backend(Reply("ready"))
    resources = auth_service + resources_in("emissary/probes.yaml")
    envoy = emissary.start(lab, resources, ports, {emissary.DIAGNOSTICS: diagnostics.address})
    assert [envoy.get(path, host="10.0.0.1").status for path in PROBES] == [200, 200]
    for path in ["/ambassador/v0/diag/", f"{PROBES[0]}/../diag/", f"{PROBES[0]}x"]:
        assert envoy.get(path, host="10.0.0.1").status == 403
    assert [call.path for call in diagnostics.calls] == PROBES


def test_the_service_never_sees_a_renewed_session(lab, auth_service, ports, issuer):
    envoy = emissary.start(lab, [*auth_service, emissary.mapping()], ports)
    assert "set-cookie" not in echoed(envoy.get("/renewed", token=issuer.token())).headers


def test_over_http_a_method_override_that_doorward_is_not_shown_is_dropped(lab, ports):
    envoy = emissary.start(lab, [*resources_in(HTTP), emissary.mapping()], ports)
    seen = echoed(envoy.get("/public/a", headers={"x_http_method_override": "DELETE"}))
    assert "x_http_method_override" not in seen.headers


def test_over_http_the_module_is_needed(lab, ports, issuer):
    envoy = emissary.start(lab, [resources_in(HTTP)[0], emissary.mapping()], ports)
    forged = {"x-auth-user": "forged", "x-auth-admin": "forged"}
    seen = echoed(envoy.get("/renewed", token=issuer.token(), headers=forged)).headers
    assert [name for name, value in seen if value == "forged"] == ["x-auth-admin"]
    assert seen["set-cookie"] == "session=renewed"
