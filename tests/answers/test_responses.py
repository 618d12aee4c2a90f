"""A rule's own refusal, `denials` and `respond`."""

from html.parser import HTMLParser
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from support.backend import Reply
from support.backend_policy import policy, tool_call, traced
from support.identities import mistakes, replace_file

PAGE = {"accept": "text/html"}
HOSTILE = "\"'><script>alert(1)</script>&{{ claims }}\r\nset-cookie: a=b"
HTML = """<!doctype html><title>No</title><style>p > b { color: red }</style>
<p title="a > b">{{ denial.status }} {{ denial.message }} for {{ claims.name }}</p>
<a href="mailto:help@example.com?subject={{ claims.name }}">Ask</a> {{ denial.request_id }}"""


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    def refusing(name, response, **keys):
        return {"path": f"/{name}", "require": "false", "denials": {"policy_denied": response}} | keys

    problem = {"title": "denial.message", "status": "denial.status", "who": ["claims.name"]}
    backends = {
        "relays": {
            "url": module_lab.backend(Reply("theirs", 403)).url,
            "protocol": "status",
            "relay": {"body": True},
        },
        "chooses": {"url": module_lab.backend(Reply({"allowed": False, "code": 409})).url},
    }
    routes = [
        {
            "path": "/rule",
            "require": ["true", {"rule": "claims.paid", "status": 402, "message": "Pay <b>first</b>."}],
        },
        {
            "path": "/mcp",
            "mcp": {"tools": {"a": {"require": {"rule": "false", "status": 402, "message": "Pay."}}}},
        },
        refusing("page", {"page_file": "no.html"}),
        refusing(
            "away", {"redirect": "https://help.example.com/no?who={{ claims.name }}&a=b", "status": 303}
        ),
        refusing("loop", {"redirect": "/loop?code={{ denial.code }}"}),
        refusing("problem", {"body": problem, "headers": {"content-type": '"application/problem+json"'}}),
        refusing("quoted", {"body": "claims.name", "headers": {"content-type": '"application/json"'}}),
        refusing("text", {"body": '"No, " + claims.name', "headers": {"x-who": "claims.name"}}),
        refusing("hidden", {"status": 404}),
        refusing("own", {"status": 404}, require={"rule": "false", "status": 403}),
        refusing("nowhere", {"status": 302, "headers": {"location": "claims.home"}}),
        {"path": "/secret", "authenticate": "corp"},
        {"path": "/login", "authenticate": "corp", "login": {"url": "https://login.example.com/"}},
        {"path": "/limited", "rate_limit": {"limit": 1, "per": "24h"}},
        {
            "path": "/old/{id}",
            "respond": {"status": 308, "headers": {"location": '"/new/" + request.params.id'}},
        },
        {"path": "/me", "scopes": "profile", "respond": {"body": {"name": "claims.name"}}},
        {"path": "/robots.txt", "respond": {"body": '"User-agent: *"'}},
        {"path": "/p/{id}"},
        {"path": "/p/{id}/gone", "respond": {"status": 410}},
    ]
    denials = {
        "default": {"headers": {"x-by": '"default"'}, "body": {"code": "denial.code"}},
        "policy_denied": {"status": 404, "headers": {"x-by": '"host"'}},
    }
    plain = policy(backends, routes[:2], issuer=issuer)["hosts"][0] | {"name": "plain", "domains": "plain"}
    settings = policy(
        backends, routes, issuer=issuer, denials=denials, unmatched="deny", allow_encoded_slashes=True
    )
    settings["hosts"].append(plain)
    return module_lab.doorward(settings, files={"no.html": "\ufeff" + HTML})


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("claims", [{"paid": False}, {}])
def test_a_rule_refuses_with_its_own_status_and_message(doorward, issuer, claims):
    answer, line = traced(doorward, "/rule", "decision", host="plain", token=issuer.token(**claims))
    assert (answer.status, answer.error, answer.json()["message"]) == (
        402,
        "policy_denied",
        "Pay <b>first</b>.",
    )
    assert "claims.paid" in line["why"]
    page = doorward.check("/rule", host="plain", headers=PAGE)
    assert page.status == 402 and "Pay <b>first</b>." in Parsed(page.text).text


def test_an_mcp_client_gets_a_rules_message_and_never_the_denials(doorward):
    error = doorward.check("/mcp", **tool_call("a")).json()["error"]
    assert (error["message"], error["data"]["status"]) == ("Pay.", 402)


def test_a_page_shows_a_clients_text_as_text(doorward, issuer):
    answer = doorward.check(
        "/page", headers=PAGE | {"x-request-id": "<img>"}, token=issuer.token(name=HOSTILE)
    )
    page = Parsed(answer.text)
    assert [tag for tag, _ in page.tags] == ["title", "style", "p", "a"]
    assert f"403 The policy does not allow this request. for {HOSTILE}" in page.text and "<img>" in page.text
    assert page.tags[-1][1] == {"href": f"mailto:help@example.com?subject={quote(HOSTILE, safe='')}"}
    assert (answer.status, answer.headers["content-type"]) == (403, "text/html; charset=utf-8")
    assert "default-src 'none'" in answer.headers["content-security-policy"]


def test_a_page_is_sent_when_a_value_is_missing_and_only_to_browsers(doorward):
    assert "request. for </p>" in doorward.check("/page", headers=PAGE).text
    assert doorward.check("/page").error == "policy_denied"


def test_a_changed_page_is_reloaded(lab):
    settings = policy({}, require="false", denials={"default": {"page_file": "no.html"}})
    doorward = lab.doorward(settings, files={"no.html": "one"})
    replace_file(doorward, "no.html", "two")
    assert doorward.check(headers=PAGE).text == "two"


def test_a_redirect_keeps_a_clients_text_in_its_parameter(doorward, issuer):
    answer = doorward.check("/away", headers=PAGE, token=issuer.token(name=HOSTILE))
    location = urlsplit(answer.headers["location"])
    assert (answer.status, location.netloc, location.path) == (303, "help.example.com", "/no")
    assert parse_qs(location.query) == {"who": [HOSTILE], "a": ["b"]}
    assert (doorward.check("/away").status, doorward.check("/loop", headers=PAGE).status) == (403, 403)


def test_a_body_keeps_a_clients_text_in_its_value(doorward, issuer):
    token = issuer.token(name=HOSTILE)
    problem, quoted, text = (doorward.check(path, token=token) for path in ("/problem", "/quoted", "/text"))
    assert problem.json() == {
        "title": "The policy does not allow this request.",
        "status": 403,
        "who": [HOSTILE],
    }
    assert problem.headers.all("content-type") == ["application/problem+json"]
    assert quoted.json() == HOSTILE
    assert (text.text, text.headers["content-type"]) == (f"No, {HOSTILE}", "text/plain; charset=utf-8")
    assert "\n" not in text.headers["x-who"] and text.headers["x-content-type-options"] == "nosniff"


def test_a_body_without_a_value_gives_way_to_the_usual_one(doorward):
    answer = doorward.check("/problem")
    assert (answer.error, answer.headers.all("content-type")) == ("policy_denied", ["application/json"])


@pytest.mark.parametrize(
    ("path", "status", "by"),
    [
        ("/hidden", 404, None),
        ("/own", 403, None),
        ("/rule", 402, "host"),
        ("/chooses/a", 409, "host"),
        ("/relays/a", 403, None),
        ("/nowhere", 403, None),
        ("/unmatched", 404, "host"),
        ("/a/../b", 400, "default"),
        ("/secret", 401, "default"),
    ],
)
def test_the_most_specific_word_counts(doorward, path, status, by):
    answer = doorward.check(path)
    assert (answer.allowed, answer.status, answer.headers.get("x-by")) == (False, status, by)


def test_challenges_and_sign_in_survive_a_default(doorward):
    answer = doorward.check("/secret")
    assert answer.json() == {"code": "missing_credentials"} and "Bearer" in answer.headers["www-authenticate"]
    assert doorward.check("/login", headers=PAGE).headers["location"] == "https://login.example.com/"
    assert "retry-after" in [doorward.check("/limited") for _ in range(2)][1].headers


def test_respond_answers_only_a_request_that_passes_the_policy(doorward, issuer):
    answer, line = traced(doorward, "/me", "decision", token=issuer.token(name=HOSTILE, scope="profile"))
    assert (answer.allowed, answer.status, answer.json()) == (False, 200, {"name": HOSTILE})
    assert (line["code"], line["route"]) == ("answered", "/me")
    assert [doorward.check("/me", token=token).status for token in (None, issuer.token(name="a"))] == [
        401,
        403,
    ]
    assert not doorward.check("/me", token=issuer.token(scope="profile")).status < 400


def test_respond_redirects_and_serves_text(doorward):
    moved, robots = doorward.check("/old/7"), doorward.check("/robots.txt")
    assert (moved.status, moved.headers["location"]) == (308, "/new/7")
    assert (robots.status, robots.text) == (200, "User-agent: *")


def test_an_encoded_slash_does_not_get_past_respond(doorward):
    assert [doorward.check(path).status for path in ("/p/a/gone", "/p/a%2Fgone", "/p/a")] == [
        410,
        400,
        200,
    ]


def test_no_refusal_tells_the_client_a_rule(lab):
    rule = 'request.headers["x-key"] == "s3cr3t"'
    routes = [
        {"path": "/*"},
        {"path": "/admin", "require": rule},
        {"path": "/pay", "body": {}, "require": f"request.body.n == 1 || {rule}"},
    ]
    doorward = lab.doorward(policy({}, routes))
    twice = {"method": "POST", "body": '{"n": 1, "N": 2}', "headers": {"content-type": "application/json"}}
    for path, parts in [("/admin", {}), ("/admin%3Bx", {}), ("/pay", twice)]:
        answer, line = traced(doorward, path, "decision", **parts)
        assert "s3cr3t" in line["why"] and "s3cr3t" not in answer.text


def denying(**response):
    return {"denials": {"policy_denied": response}}


@pytest.mark.parametrize(
    ("cause", "route"),
    [
        *(
            ("not a refusal", {"require": {"rule": "true", "status": status}})
            for status in (200, 302, 399, 500)
        ),
        ("unknown key `mesage`", {"require": {"rule": "true", "mesage": "a"}}),
        *(("out of range", denying(status=status)) for status in (200, 299, 600)),
        ("leads nowhere", denying(status=302)),
        ("304 is not a redirect", denying(status=304)),
        ("not a reason code", {"denials": {"forbidden": {"status": 404}}}),
        ("before a host is found", {"denials": {"unknown_host": {"status": 404}}}),
        ("not a page's URL", denying(redirect="//example.com")),
        ("before the query", denying(redirect="https://{{ claims.home }}/a")),
        ("before the query", denying(redirect="/{{ claims.home }}")),
        ("cannot get both", denying(redirect="/a", page_file="page.html")),
        ("may not set `x-doorward-status`", denying(headers={"x-doorward-status": "200"})),
        (
            "cannot be sent as text/html",
            denying(body="request.path", headers={"content-type": '"text/html"'}),
        ),
        ("must be fixed text", denying(body="1", headers={"content-type": "request.headers.accept"})),
        ("`denial` has no value here", {"require": "denial.status == 403"}),
        ("out of range", {"respond": {"status": 101}}),
        ("leads nowhere", {"respond": {"status": 308}}),
        ("has no body", {"respond": {"status": 204, "body": "1"}}),
        ("would do nothing", {"respond": {}, "mcp": {}}),
        ("sets the metadata `subject` itself", {"metadata": {"subject": '"root"'}}),
    ],
)
def test_a_mistake_is_named(lab, cause, route):
    settings = {"version": 1} | policy({}, [{"path": "/a"} | route])
    assert cause in mistakes(lab, settings, {"page.html": "<p>No"})


@pytest.mark.parametrize(
    "html",
    [
        "<script>let a = '{{ claims.name }}'</script>",
        "<STYLE>p { color: {{ claims.name }} }</STYLE>",
        '<script>a = "</scripts>"; {{ claims.name }}</script>',
        '<a href="data:text/html,?{{ claims.name }}">',
        '<a href="java&#115;cript:a?{{ claims.name }}">',
        "<a href={{ claims.name }}>",
        '<a href="{{ claims.name }}">',
        '<a title=">" onclick="go({{ claims.name }})">',
        '<a href="/?a" {{ claims.name }}>',
        "<{{ claims.name }}>",
        "<p>{{ claims.name",
    ],
)
def test_a_value_cannot_stand_where_text_would_be_code(lab, html):
    settings = {"version": 1} | policy({}, **denying(page_file="page.html"))
    assert "{{" in mistakes(lab, settings, {"page.html": html})
