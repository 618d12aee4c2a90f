"""Rules read the same of a connection over each protocol, and refuse where the gateway does not tell it."""

import json
import re

import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import NameOID

from support import envoy_config
from support.check import HOST
from support.envoy_module import listener_of, manager_of
from support.http_client import request
from support.ports import free_address, split
from support.programs import ROOT
from support.upstream import echoed

VALUES = ["destination_ip", "destination_port", "destination_principal", "sni", "certificate"]
NAMES = ["spiffe://test/web", "billing.example.com", "other.example.com", "10.1.2.3", "fd00::1"]
SUBJECT = x509.Name(
    [
        x509.RelativeDistinguishedName(x509.NameAttribute(*each) for each in together)
        for together in (
            [(NameOID.DOMAIN_COMPONENT, "org")],
            [(NameOID.ORGANIZATION_NAME, '#Müller, "A+B" <;\\=> ')],
            [(NameOID.ORGANIZATIONAL_UNIT_NAME, "pay"), (NameOID.USER_ID, "7")],
            [(NameOID.EMAIL_ADDRESS, "a@example.com")],
            [(NameOID.SERIAL_NUMBER, "12")],
            [(NameOID.STREET_ADDRESS, "Main")],
            [(x509.ObjectIdentifier("1.3.6.1.4.1.99999.1"), "x")],
            [(NameOID.COMMON_NAME, "billing")],
        )
    ]
)
GEO = {"country": "DE", "score": 7, "ratio": 0.5, "vpn": False, "tags": ["a", 2, True]}
SET_METADATA = {
    "name": "set",
    "typed_config": envoy_config.typed(
        "filters.http.set_metadata.v3.Config",
        metadata=[
            {"metadata_namespace": "acme.geo", "value": GEO},
            {"metadata_namespace": "nested", "value": {"risk": {"banned": True}}},
        ],
    ),
}
INSPECTOR = {
    "name": "inspector",
    "typed_config": envoy_config.typed("filters.listener.tls_inspector.v3.TlsInspector"),
}
MANUAL = (ROOT / "docs/rules.md").read_text().partition("### The connection")[2].partition("\n## ")[0]
UNEQUAL = [*(f"request.{name} != 'x'" for name in VALUES), "!('x' in request.metadata)"]
POLICY = {
    "hosts": [
        {
            "name": "shop",
            "domains": [HOST],
            "authenticate": "anonymous",
            "routes": [
                {
                    "path": "/show",
                    "headers": {f"x-{name}": f"request.{name}" for name in VALUES[:-1]}
                    | {
                        "x-subject": "base64.encode(bytes(request.certificate.subject))",
                        "x-rest": "request.certificate.transformMap(k, v, k != 'subject', v)",
                        "x-geo": "request.metadata['acme.geo']",
                    },
                },
                {"path": "/nested", "require": "!has(request.metadata.nested.risk)"},
                {"path": "/names", "require": "!('x' in request.certificate.dns_names)"},
                *({"path": f"/unequal/{index}", "require": rule} for index, rule in enumerate(UNEQUAL)),
            ],
        }
    ]
}


@pytest.fixture(scope="module")
def authority(module_lab):
    return module_lab.authority()


@pytest.fixture(scope="module")
def client(authority):
    return authority.client(*NAMES, subject=SUBJECT)


@pytest.fixture(scope="module")
def doorward(module_lab):
    return module_lab.doorward(POLICY | {"listen": {"forward_auth": free_address()}})


@pytest.fixture(scope="module")
def gateways(module_lab, authority, doorward):
    """Each protocol's Envoy, set up as the manual says, with the server that logs its decisions."""
    tls, namespaces = envoy_config.downstream_tls(authority, mutual=True), ["acme.geo", "nested"]
    ext_authz = envoy_config.ext_authz(
        include_tls_session=True, include_peer_certificate=True, metadata_context_namespaces=namespaces
    )
    ext_proc = envoy_config.typed(
        "filters.http.ext_proc.v3.ExternalProcessor",
        grpc_service=envoy_config.grpc_service(),
        message_timeout="30s",
        processing_mode={"response_header_mode": "SKIP"},
        request_attributes=re.findall(r"`((?:connection|destination)\.\w+)`", MANUAL),
        metadata_options={"forwarding_namespaces": {"untyped": namespaces}},
    )

    def in_front(check: dict):
        address = free_address()
        manager = envoy_config.connection_manager([SET_METADATA, check], [envoy_config.route()])
        listener = {
            "address": envoy_config.socket_address(address),
            "listener_filters": [INSPECTOR],
            "filter_chains": [{"filters": [manager], "transport_socket": tls}],
        }
        clusters = [
            envoy_config.cluster("upstream", module_lab.upstream.address),
            envoy_config.cluster("doorward", doorward.grpc, http2=True),
        ]
        resources = {"static_resources": {"listeners": [listener], "clusters": clusters}}
        return module_lab.envoy(doorward, address=address, bootstrap=resources), doorward

    def edit(config):
        listener_of(config)["listener_filters"] = [INSPECTOR]
        listener_of(config)["filter_chains"][0]["transport_socket"] = tls
        manager_of(config)["http_filters"].insert(0, SET_METADATA)

    return {
        "ext_authz": in_front(ext_authz),
        "ext_proc": in_front({"name": "ext_proc", "typed_config": ext_proc}),
        "module": (module_lab.module(POLICY, edit=edit),) * 2,
        "oldest module": (module_lab.module(POLICY, edit=edit, envoy="oldest-envoy"),) * 2,
    }


@pytest.fixture(scope="module")
def get(gateways, authority, client):
    tls = authority.client_context(client)
    return lambda name, path: request(gateways[name][0].address, "GET", path, host=HOST, tls=tls)


@pytest.mark.parametrize("name", ["ext_authz", "ext_proc", "module", "oldest module"])
def test_each_protocol_tells_the_same(gateways, get, client, name):
    headers = echoed(get(name, "/show")).headers
    ip, port = split(gateways[name][0].address)
    sni = None if name == "oldest module" else "localhost"
    assert [headers.get(f"x-{each}") for each in VALUES[:-1]] == [ip, str(port), "localhost", sni]
    assert json.loads(headers["x-geo"]) == GEO
    assert '"score":7,' in headers["x-geo"]
    # In the module, the subject is Envoy's own spelling.
    assert headers["x-subject"] == echoed(get("module", "/show")).headers["x-subject"]

    digest = x509.load_pem_x509_certificate(client.cert_file.read_bytes()).fingerprint(hashes.SHA256())
    names = {"uris": NAMES[:1], "dns_names": NAMES[1:3], "ip_addresses": NAMES[3:], "emails": []}
    assert json.loads(headers["x-rest"]) == {"sha256": digest.hex()} | ({} if "module" in name else names)
    refused = [rule for index, rule in enumerate(UNEQUAL) if get(name, f"/unequal/{index}").status != 200]
    assert refused == ([] if sni else ["request.sni != 'x'"])


def test_what_the_module_sees_only_in_part_fails_the_rule(gateways, get):
    assert [get("ext_authz", path).status for path in ("/nested", "/names")] == [403, 200]
    for nth, (path, why) in enumerate(
        [("/nested", "a nested value"), ("/names", "did not send `dns_names`")]
    ):
        assert get("module", path).status == 403
        assert why in gateways["module"][1].wait_for_log(code="policy_denied", nth=nth + 1)["why"]


def test_a_value_that_was_not_sent_is_unequal_to_nothing(module_lab, doorward):
    forward_auth = yaml.safe_load(doorward.config.read_text())["listen"]["forward_auth"]
    plain = module_lab.envoy(doorward)
    for index, name in enumerate([*VALUES, "metadata"]):
        path = f"/unequal/{index}"
        assert doorward.check(path, headers={"x-request-id": name}).status == 403
        assert f"the gateway did not send `{name}`" in doorward.wait_for_log(request_id=name)["why"]
        told = {"method": "GET", "proto": "https", "host": HOST, "uri": path}
        headers = {f"x-forwarded-{part}": value for part, value in told.items()}
        assert request(forward_auth, headers=headers).error == "policy_denied"
        assert plain.get(path).status == (200 if name in VALUES[:2] else 403)


def test_explain_and_test_take_the_values_of_the_manuals_example(lab):
    config = lab.write("p.yaml", re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1])
    given = {
        "destination": "10.0.0.1:8443",
        "sni": "Ledger.example.com",
        "certificate": {"dns_names": ["billing.example.com"]},
        "filter_metadata": {"acme.geo": {"country": "FR"}},
    }
    url = "https://ledger.example.com/"
    flags = [
        f"--{key.replace('_', '-')}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in given.items()
    ]
    assert "\nALLOW" in lab.cli("explain", "-c", config, *flags, url).stdout

    cases = [{"name": "all", "request": url, "expect": "allow", "destination_principal": "a"} | given]
    for left_out in given:
        rest = {key: value for key, value in given.items() if key != left_out}
        cases.append({"name": left_out, "request": url, "expect": "deny"} | rest)
    done = lab.cli("test", "-c", config, lab.write("cases.yaml", {"cases": cases}))
    assert done.returncode == 0, done.stdout + done.stderr
