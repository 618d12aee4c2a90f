"""A signed-in caller's requests to well-known applications, through the shipped gateway files."""

import pytest

from support.backend_policy import metric
from support.check import HOST
from support.gateways import Replica, start_gateway
from support.upstream import echoed

JSON = {"content-type": "application/json"}
FORM = {"content-type": "application/x-www-form-urlencoded"}
BINARY = {"content-type": "application/octet-stream"}
BLOB = bytes(range(256)) * 1024
DIGEST = "sha256:" + "ab" * 32
SIGV4 = (
    "AWS4-HMAC-SHA256 Credential=A/20260101/us-east-1/s3/aws4_request, SignedHeaders=host;range, Signature=f0"
)
GRPC_WEB = {
    "content-type": "application/grpc-web+proto",
    "x-grpc-web": "1",
    "x-user-agent": "grpc-web-js/0.1",
}
UPLOAD = b'--b\r\nContent-Disposition: form-data; name="file0"; filename="a;b.txt"\r\n\r\n\xff\r\n--b--\r\n'

# What each application needs beyond `authenticate`, and its requests: the first line, headers and a body.
SLASHES = {"allow_encoded_slashes": True}
APPLICATIONS = {
    "grafana": (
        {},
        [
            ("GET /d/abc/nodes?orgId=1&var-host=a&var-host=b&from=now-6h%2Fh", {}, b""),
            ("POST /api/ds/query?ds_type=prometheus", JSON | {"x-grafana-org-id": "1"}, b'{"queries":[]}'),
            ("GET /api/datasources/uid/p/resources/api/v1/series?match[]=up&match[]={a=%22b%22}", {}, b""),
        ],
    ),
    "gitlab": (
        SLASHES,
        [
            (
                "GET /api/v4/projects/a%2Fb/repository/files/lib%2Fc%2Erb?ref=main",
                {"private-token": "t"},
                b"",
            ),
            ("GET /api/v4/projects/1/repository/files/%2Egitlab-ci%2Eyml/raw", {}, b""),
            ("GET /a/b/-/compare/main...fix%2Ftypo", {}, b""),
            (
                "POST /a/b.git/git-upload-pack",
                {"content-encoding": "gzip", "git-protocol": "version=2"},
                BLOB,
            ),
        ],
    ),
    "jenkins": (
        {},
        [
            ("GET /job/shop/job/fix%252Ftypo/api/json?tree=builds[number]{0,5}", {}, b""),
            ("GET /job/My%20Job/ws/*zip*/all.zip", {}, b""),
            ("GET /login;jsessionid=node01?from=%2F", {}, b""),
            ("POST /job/a/buildWithParameters", FORM | {"jenkins-crumb": "c"}, b"name=a&name=b&x=1;2"),
            ("POST /job/a/build", {"content-type": "multipart/form-data; boundary=b"}, UPLOAD),
        ],
    ),
    "npm": (
        SLASHES,
        [
            ("GET /@acme%2fui", {"authorization": "Bearer npm_a", "npm-command": "install"}, b""),
            ("GET /@acme/ui/-/ui-1.0.0.tgz", {}, b""),
            ("PUT /-/user/org.couchdb.user:kim", JSON, b'{"name":"kim"}'),
            ("POST /-/npm/v1/security/advisories/bulk", JSON | {"content-encoding": "gzip"}, BLOB),
        ],
    ),
    "docker": (
        {},
        [
            ("GET /v2/", {"authorization": "Basic a2ltOnB3"}, b""),
            (f"GET /v2/acme/shop/manifests/{DIGEST}", {}, b""),
            ("POST /v2/acme/shop/blobs/uploads/", {}, b""),
            ("PATCH /v2/acme/shop/blobs/uploads/1?_state=a%3D%3D", BINARY, BLOB),
        ],
    ),
    "s3": (
        {},
        [
            ("GET /bucket?list-type=2&prefix=a%2F&delimiter=%2F", {"authorization": SIGV4}, b""),
            ("PUT /bucket/year%3D2026//a%20b%2B%23%3B%C3%A9.txt?partNumber=1&uploadId=x", BINARY, BLOB),
            ("POST /bucket/key?uploads", {}, b""),
            ("GET /bucket/key?response-content-disposition=attachment;filename=a", {}, b""),
        ],
    ),
    "grpc-web": ({}, [("POST /shop.v1.Orders/List", GRPC_WEB, b"\0\0\0\0\x02\x08\x96")]),
    "elasticsearch": (
        SLASHES,
        [
            ("GET /logs-*,-logs-old/_search", JSON, b'{"query":{"match_all":{}}}'),
            ("GET /%3Clogs-%7Bnow%2Fd%7D%3E/_search", {}, b""),
            ("DELETE /_search/scroll", JSON, b'{"scroll_id":"a"}'),
            ("POST /_bulk", {"content-type": "application/x-ndjson"}, b'{"index":{}}\n{"a":1}\n'),
        ],
    ),
    "rabbitmq": (
        SLASHES,
        [
            ("GET /api/queues/%2F/orders", {}, b""),
            ("POST /api/exchanges/%2F/amq.default/publish", JSON, b'{"routing_key":"a"}'),
        ],
    ),
    "nextcloud": (
        {},
        [
            ("PROPFIND /remote.php/dav/files/kim/", {"depth": "1"}, b"<propfind/>"),
            ("MKCOL /remote.php/dav/files/kim/100%25%20done", {}, b""),
            ("MOVE /remote.php/dav/uploads/kim/1/.file", {"destination": "/remote.php/dav/files/kim/a"}, b""),
        ],
    ),
    "swift": (
        {"managed_prefixes": ["x-user-"]},
        [("GET /v1/AUTH_a/photos?format=json", {"x-auth-token": "gAAAA"}, b"")],
    ),
}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def replica(module_lab, issuer):
    # Several of the applications use `authorization` themselves.
    corp = {"jwt": issuer.authenticator()["jwt"] | {"from": {"header": "x-api-key"}}}
    hosts = {name: settings for name, (settings, _) in APPLICATIONS.items()}
    hosts[HOST] = {"public": "/public", "headers": {"x-auth-groups": "claims.groups"}}
    hosts["agent"] = {"headers": {"x-user-agent": "claims.sub"}}
    hosts = [{"name": name, "domains": name, "authenticate": "corp"} | own for name, own in hosts.items()]
    return Replica(module_lab, {"authenticators": {"corp": corp}, "hosts": hosts})


@pytest.fixture(scope="module")
def envoy(module_lab, replica):
    return start_gateway(module_lab, "envoy", replica)


@pytest.fixture(scope="module", params=["envoy", "envoy-module"])
def gateway(request, module_lab, replica, envoy):
    return envoy if request.param == "envoy" else start_gateway(module_lab, request.param, replica)


@pytest.fixture(scope="module")
def signed_in(issuer):
    return {"x-api-key": issuer.token()}


@pytest.mark.parametrize("name", APPLICATIONS)
def test_requests_arrive_as_they_were_sent(gateway, signed_in, name):
    for line, headers, body in APPLICATIONS[name][1]:
        method, path = line.split()
        seen = echoed(gateway.request(method, path, host=name, headers=headers | signed_in, body=body))

        assert (seen.method, seen.path, seen.body) == (method, path, body)
        assert {header: seen.headers.get(header) for header in headers} == headers
        assert gateway.request(method, path, host=name, headers=headers).status == 401


def test_a_policy_that_sets_x_user_agent_still_manages_it(envoy, signed_in):
    assert (
        echoed(envoy.request(host="agent", headers=GRPC_WEB | signed_in)).headers["x-user-agent"] == "alice"
    )


@pytest.mark.parametrize("path", ["/", "/public"])
def test_the_decision_names_the_headers_that_were_removed(envoy, replica, signed_in, path):
    own = {"x-auth-token": "secret", "x-user-agent-id": "1", "x-user-agent": "a", "x-request-id": path}
    replica.server.check(path, headers=own | signed_in)
    line = replica.server.wait_for_log("decision", request_id=path)
    seen = echoed(envoy.request("GET", path, headers=own | signed_in)).headers

    assert sorted(line["removed_headers"].split(",")) == ["x-auth-token", "x-user-agent-id"]
    assert "secret" not in replica.server.stdout
    assert [name for name in own if name in seen] == ["x-user-agent", "x-request-id"]


def test_a_header_of_over_8_kib_is_sent_counted_and_reported(replica, issuer):
    doorward = replica.server
    for size in [8192, 8193, 8193, 8193, 8194]:
        answer = doorward.check(headers={"x-api-key": issuer.token(groups=["g" * size])})
        assert len(answer.headers["x-auth-groups"]) == size
    last = doorward.wait_for_log("large_header", count=4)

    assert (last["level"], last["header"], last["subject"]) == ("warn", "x-auth-groups", "alice")
    assert [line["bytes"] for line in doorward.logs("large_header")] == [8193, 8193, 8194]
    assert metric(doorward, "large_headers_total", host=HOST) == 4
