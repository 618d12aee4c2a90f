"""A body that can be read in two ways is refused only by a rule, backend or gate that reads that part."""

import pytest

from support.backend_policy import PATIENT, tool_call, traced
from support.check import HOST
from support.ext_proc import process

FORM = {"content-type": "application/x-www-form-urlencoded"}
JSON = {"content-type": "application/json"}
UPLOAD = {"content-type": "multipart/form-data; boundary=----WebKitFormBoundaryX3"}
ANY_BODY = {"content_types": [JSON["content-type"], FORM["content-type"], "multipart/form-data"]}
TEAM = 'request.body.team == "a"'
CHECKBOX = "team=a&notify=true&notify=false"


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def webhook(module_lab):
    return module_lab.backend()


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, webhook):
    blind = {"url": webhook.url, "timeout": PATIENT}
    reader = blind | {"send": {"body": True}}
    backends = {
        "blind": blind,
        "status": blind | {"protocol": "status"},
        "reader": reader,
        "advisory": reader | {"on_error": "allow"},
        "trial": reader | {"shadow": True},
    }
    routes = {
        "team": {"require": TEAM},
        "nested": {"require": "request.body.items.all(item, item.price <= 100)"},
        "counted": {"require": "size(request.body) <= 3"},
        "absent": {"require": "!has(request.body.notify) || true"},
        "header": {"headers": {"x-notify": "request.body.notify"}},
        "shadow": {"require": 'request.body.notify == "true"', "shadow": True},
        "gated": {"approve": {"when": "false"}},
        "patched": {"mutate": "advisory"},
        "size": {"require": "request.body.file.size == 4"},
        "name": {"require": 'request.body.file.filename.endsWith(".png")'},
        "file": {"require": 'request.body.file == {"filename":"a.png","content_type":"image/png","size":4}'},
        **{name: {"check": name} for name in backends},
    }
    tools = {
        "run": {"require": 'mcp.arguments.command == "ls"'},
        "proxy": {"require": 'mcp.arguments.env.http_proxy == "a"'},
        "asks": {"check": "blind"},
        "status": {"check": "status"},
        "gated": {"approve": {"when": "false"}},
    }
    host = {
        "name": "shop",
        "domains": HOST,
        "authenticate": "corp",
        "routes": [
            *({"path": f"/{name}", "body": ANY_BODY} | route for name, route in routes.items()),
            {"path": "/default", "body": {}},
            {"path": "/mcp", "mcp": {"tools": tools}},
        ],
    }
    return module_lab.doorward(
        {
            "authenticators": {"corp": issuer.authenticator()},
            "approvals": {"authenticate": "corp", "store": f"sqlite:{module_lab.folder}/approvals.db"},
            "backends": backends,
            "hosts": host,
        }
    )


@pytest.fixture
def post(doorward, issuer):
    def post(path, headers, body):
        parts = {"method": "POST", "token": issuer.token(), "headers": headers, "body": body}
        return doorward.check(path, raw=True, **parts).status

    return post


@pytest.mark.parametrize(
    ("path", "headers", "body", "status"),
    [
        *[("/team", FORM, f"team=a&{rest}", 200) for rest in ["n=1&n=2", "n=1&N=2", "n=1&n[]=2", "n=a;b=c"]],
        *[
            ("/team", FORM, f"team=a&{rest}", 400)
            for rest in ["team=b", "Team=b", "team[]=b", "n=1;team=b", "n=1&n=2&[team]=b", "n%00=1", "n[=1"]
        ],
        ("/team", FORM, "team=a;b", 400),
        ("/team", FORM, "team=b&n=1&n=2", 403),
        ("/team", JSON, '{"team": "a", "n": 1, "n": 2, "env": {"team": 1, "TEAM": 2}}', 200),
        ("/team", JSON, r'{"team": "a", "t\u0065am": "b"}', 400),
        ("/nested", JSON, '{"items": [{"price": 1, "n": 1, "N": 2}]}', 200),
        ("/nested", JSON, '{"items": [{"price": 1}, {"price": 1, "Price": 900}]}', 400),
        ("/nested", JSON, '{"items": [], "itemſ": [{"price": 900}]}', 400),
        ("/counted", JSON, '{"a": {"n": 1, "n": 2}}', 200),
        ("/counted", JSON, '{"n": 1, "n": 2}', 400),
        *[(path, FORM, CHECKBOX, 200) for path in ["/default", "/shadow", "/blind", "/trial"]],
        *[
            (path, FORM, CHECKBOX, 400)
            for path in ["/counted", "/absent", "/header", "/reader", "/advisory", "/gated"]
        ],
        *[(path, JSON, '{"n": 1, "N": 2}', 400) for path in ["/reader", "/gated"]],
    ],
)
def test_only_a_reader_of_an_oddity_refuses_it(post, path, headers, body, status):
    assert post(path, headers, body) == status


def test_the_log_names_the_reader(doorward, issuer):
    parts = {"method": "POST", "token": issuer.token(), "headers": FORM, "body": CHECKBOX}

    assert "`request.body.notify`" in traced(doorward, "/header", "decision", **parts)[1]["why"]
    assert "`reader`" in traced(doorward, "/reader", "decision", **parts)[1]["why"]
    assert "repeated" in traced(doorward, "/shadow", "shadow_denial", **parts)[1]["why"]


@pytest.mark.parametrize(("body", "calls"), [(b'{"n": 1}', 1), (b'{"n": 1, "n": 2}', 0)])
def test_a_mutating_webhook_is_not_shown_an_oddity(doorward, issuer, webhook, body, calls):
    webhook.calls.clear()
    headers = JSON | {"authorization": f"Bearer {issuer.token()}", "content-length": str(len(body))}
    parts = {"method": "POST", "host": HOST, "headers": headers, "body": body}
    answer = process(doorward.client.channel, "/patched", **parts)

    assert (len(webhook.calls), answer.refusal is None) == (calls, calls == 1)


@pytest.mark.parametrize(
    ("tool", "status"), [("run", 200), ("status", 200), ("proxy", 400), ("asks", 400), ("gated", 400)]
)
def test_a_tools_arguments_may_differ_only_in_case(doorward, issuer, tool, status):
    call = tool_call(tool, command="ls", env={"http_proxy": "a", "HTTP_PROXY": "b"})
    answer = doorward.check("/mcp", token=issuer.token(), **call)

    assert (answer.status, answer.allowed) == (status, status == 200)


@pytest.mark.parametrize(
    "more", ['"name": "run"', '"arguments": {}', '"Arguments": {}', '"_meta": {"a": 1, "A": 2}']
)
def test_the_envelope_has_one_reading(post, more):
    params = f'{{"name": "run", "arguments": {{"command": "ls"}}, {more}}}'
    message = f'{{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {params}}}'

    assert post("/mcp", JSON, message) == 400


def part(disposition: str, content: bytes = b"a", *headers: str) -> bytes:
    return (
        "\r\n".join([f"Content-Disposition: form-data; {disposition}", *headers, "", ""]).encode() + content
    )


def upload(*parts: bytes, boundary: bytes = b"----WebKitFormBoundaryX3") -> bytes:
    return b"".join(b"--%b\r\n%b\r\n" % (boundary, each) for each in parts) + b"--%b--\r\n" % boundary


OURS = part('name="team"')
PICTURE = part('name="file"; filename="a.png"', b"\x89\xff\r\n", "Content-Type: image/png")
UPLOADS = {
    "a browser's": (upload(OURS, PICTURE), 200),
    "no file chosen": (upload(OURS, part('name="f"; filename=""', b"")), 200),
    "several files in one field": (upload(PICTURE, PICTURE, OURS), 200),
    "OkHttp's": (upload(part('name="team"', b"a", "Content-Length: 1")), 200),
    ".NET's": (
        upload(
            part("name=team", b"a", "Content-Type: text/plain; charset=utf-8"),
            part("name=f; filename=a.txt; filename*=utf-8''a.txt"),
        ),
        200,
    ),
    "a browser's recording": (
        upload(OURS, part('name="f"; filename="blob"', b"x", "Content-Type: video/webm;codecs=vp8,opus")),
        200,
    ),
    "a quoted charset": (
        upload(OURS, part("name=n", b"x", 'Content-Type: text/plain; charset="utf-8"')),
        200,
    ),
    "another value": (upload(part('name="team"', b"b"), PICTURE), 403),
    "a file for the text": (upload(part('name="team"; filename="a"')), 403),
    "the field twice": (upload(OURS, part('name="Team"', b"b")), 400),
    "the field in another charset": (
        upload(part('name="team"', b"a", "Content-Type: text/plain; charset=utf-16")),
        400,
    ),
    "the field as a nameless file": (upload(part('name="team"; filename=""')), 400),
    "a charset for all": (upload(OURS, part('name="_charset_"', b"ibm037")), 400),
    "an encoded part": (upload(OURS, part('name="n"', b"YQ==", "Content-Transfer-Encoding: base64")), 400),
    "a wrong length": (upload(part('name="team"', b"a", "Content-Length: 0")), 400),
    "an extended name": (upload(OURS, part("name=\"n\"; name*=utf-8''team")), 400),
    "a folded header": (upload(OURS, part('name="n"', b"b", ' ; name="team"')), 400),
    "two dispositions": (
        upload(OURS, part('name="n"', b"b", "Content-Disposition: form-data; name=team")),
        400,
    ),
    "a nested upload": (
        upload(OURS, part('name="n"', b"b", "Content-Type: multipart/mixed; boundary=y")),
        400,
    ),
    "bare line feeds": (upload(OURS).replace(b"\r\n", b"\n"), 400),
    "a preamble": (b"x\r\n" + upload(OURS), 400),
    "parts after the end": (upload(OURS) + upload(part('name="team"', b"b")), 400),
    "no end": (upload(OURS)[:-4], 400),
    "1,000 parts": (upload(OURS, *[part("name=n", b"")] * 999, boundary=b"B"), 200),
    "1,001 parts": (upload(OURS, *[part("name=n", b"")] * 1000, boundary=b"B"), 400),
}


@pytest.mark.parametrize(("body", "status"), UPLOADS.values(), ids=UPLOADS)
def test_a_rule_reads_an_upload_that_has_one_meaning(post, body, status):
    headers = {"content-type": "multipart/form-data; boundary=B"} if body.startswith(b"--B") else UPLOAD

    assert post("/team", headers, body) == status


@pytest.mark.parametrize(
    ("parameters", "status"),
    [
        *[(text, 200) for text in ["boundary=B", 'boundary="B"', "charset=UTF-8; boundary=B"]],
        *[(text, 400) for text in ["", "boundary=b", "boundary=B; boundary=C", "boundary=B; boundary*0=C"]],
    ],
)
def test_an_upload_has_one_boundary(post, parameters, status):
    headers = {"content-type": f"multipart/form-data; {parameters}"}

    assert post("/team", headers, upload(OURS, boundary=b"B")) == status


@pytest.mark.parametrize(
    ("path", "status"),
    [("/file", 200), ("/blind", 200), ("/default", 400), ("/reader", 400), ("/gated", 400)],
)
def test_only_rules_read_an_upload_and_only_by_opting_in(post, path, status):
    assert post(path, UPLOAD, upload(OURS, PICTURE)) == status


@pytest.mark.parametrize("name", ["\ufeffteam", "\ufeff[team]", "?team"])
def test_a_name_that_node_shortens_is_another_spelling(post, name):
    assert post("/team", FORM, f"{name}=b&team=a".encode()) == 400
    assert post("/team", UPLOAD, upload(part(f'name="{name}"', b"b"), OURS)) == 400


@pytest.mark.parametrize("name", [b"at 12:00.png", b"100% real.png"])
def test_an_unclear_file_name_stops_only_its_readers(post, name):
    body = upload(PICTURE.replace(b"a.png", name))

    assert [post(path, UPLOAD, body) for path in ["/size", "/name", "/file"]] == [200, 400, 400]


def test_a_file_name_that_servers_shorten_is_not_read(post):
    assert post("/file", UPLOAD, upload(PICTURE.replace(b"a.png", b"b.php/a.png"))) == 400
