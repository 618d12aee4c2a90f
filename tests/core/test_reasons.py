"""The log names the cause and the fix of the refusals that a new user meets."""

import uuid

import pytest

from support.sign_in import FILES, Provider, oidc

SECRET = "s3cr3t-w0rd"
PREFLIGHT = {"origin": "https://app.example.com", "access-control-request-method": "PUT"}
# On plain HTTP, a browser sends no `sec-fetch-*`.
PLAIN_PAGE = {"accept": "text/html"}


@pytest.fixture(scope="module")
def doorward(module_lab):
    issuer, provider = module_lab.issuer("ES256"), module_lab.own(Provider())
    shared = {"cookie_domain": "shared.test", "redirect_url": "https://shared.test/oauth2/callback"}
    authenticators = {
        "corp": issuer.authenticator(),
        "bound": issuer.authenticator(dpop="required"),
        "named": issuer.authenticator(**{"from": {"header": "x-token", "scheme": "Key"}}),
        "cookie": issuer.authenticator(**{"from": {"cookie": "jwt", "query": "token"}}),
        "web": oidc(provider),
        "trial": oidc(provider, insecure_http=True),
        "shared.test": oidc(provider, insecure_http=True, **shared),
    }
    put = {"unmatched": "deny", "routes": [{"path": "/", "methods": ["PUT"]}]}
    others = {
        "app.localhost": {"authenticate": ["web"]},
        "optional": {"authenticate": ["corp", "anonymous"], "scopes": ["read"]},
        "cors": {"allow_preflight": True},
        "closed": put,
        "closed-cors": put | {"allow_preflight": True},
        "bodies": {"authenticate": ["anonymous"], "routes": [{"path": "/", "body": {"max_bytes": "1KiB"}}]},
    }
    hosts = {name: {"authenticate": [name]} for name in authenticators} | others
    hosts = [{"name": name, "domains": [name], "authenticate": ["corp"]} | own for name, own in hosts.items()]
    return module_lab.doorward({"authenticators": authenticators, "hosts": hosts}, files=FILES)


@pytest.fixture
def refusal(doorward):
    """Gives the answer to a check, and the `why` of its log line."""

    def refusal(host, headers, path="/", **parts):
        request_id = str(uuid.uuid4())
        answer = doorward.check(path, host=host, headers=headers | {"x-request-id": request_id}, **parts)
        return answer, doorward.wait_for_log("decision", request_id=request_id).get("why", "")

    return refusal


@pytest.mark.parametrize(
    ("host", "header", "value", "expected"),
    [
        ("corp", "authorization", SECRET, "header has no scheme, and must be `Bearer CREDENTIAL`"),
        ("corp", "authorization", f"basic {SECRET}", "has the scheme `Basic`, and must be `Bearer"),
        ("corp", "authorization", f"DPoP {SECRET}", "has the scheme `DPoP`"),
        ("corp", "authorization", f"{SECRET} {SECRET}", "has another scheme"),
        ("corp", "authorization", f"Bearer:{SECRET}", "has no scheme"),
        ("corp", "authorization", "", "is empty"),
        ("optional", "authorization", SECRET, "has no scheme"),
        ("bound", "authorization", SECRET, "must be `DPoP CREDENTIAL`"),
        (
            "named",
            "x-token",
            f"Bearer {SECRET}",
            "`x-token` header has the scheme `Bearer`, and must be `Key",
        ),
        ("named", "authorization", f"Key {SECRET}", "it reads the header `x-token`, and not `authorization`"),
        ("cookie", "authorization", SECRET, "it reads the cookie `jwt` or the query parameter `token`"),
    ],
)
def test_a_credential_in_the_wrong_form_is_named_and_not_logged(
    doorward, refusal, host, header, value, expected
):
    answer, why = refusal(host, {header: value})
    assert (answer.status, answer.error) == (401, "missing_credentials")
    assert expected in why
    assert SECRET not in doorward.stdout + answer.text
    # The client hears only of what the challenge tells it anyway.
    assert ("WWW-Authenticate" in answer.json()["message"]) == (host not in ("named", "cookie"))


def test_a_request_with_no_credential_gets_no_guess(refusal):
    answer, why = refusal("corp", {}, method="OPTIONS")
    assert why == "the request has no credentials for corp"
    assert answer.json()["message"] == "This request needs credentials."


@pytest.mark.parametrize(
    ("host", "headers", "status", "expected"),
    [
        ("corp", {}, 401, "it is a CORS preflight: set `allow_preflight: true` on the host"),
        ("closed", {}, 403, "it is a CORS preflight: set `allow_preflight: true` on the host"),
        ("cors", {"cookie": "a=b"}, 401, "`allow_preflight` passes none that has a cookie"),
        ("cors", {"content-length": "5"}, 401, "only if it has no body"),
        ("closed-cors", {"access-control-request-method": "DELETE"}, 403, "a route takes the method"),
    ],
)
def test_a_refused_preflight_is_called_one(refusal, host, headers, status, expected):
    answer, why = refusal(host, PREFLIGHT | headers, method="OPTIONS")
    assert answer.status == status
    assert expected in why
    assert "preflight" not in answer.text


@pytest.mark.parametrize("host", ["cors", "closed-cors"])
def test_the_setting_that_is_named_passes_the_preflight(doorward, host):
    assert doorward.check(host=host, method="OPTIONS", headers=PREFLIGHT).allowed


@pytest.mark.parametrize(("path", "status"), [("/", 302), ("/oauth2/callback?state=retry.a&code=b", 403)])
@pytest.mark.parametrize(
    ("host", "scheme", "headers", "fix"),
    [
        ("web", "http", {}, "set `insecure_http: true`"),
        ("app.localhost", "http", {"sec-fetch-mode": "navigate"}, "set `insecure_http: true`"),
        ("shared.test", "http", {}, "serve HTTPS, as `redirect_url` does"),
        ("trial", "http", {}, None),
        ("web", "https", {}, None),
        # TLS ends before the gateway.
        ("web", "http", {"sec-fetch-mode": "navigate"}, None),
        ("web", "http", {"x-forwarded-proto": "https"}, None),
    ],
)
def test_sign_in_names_plain_http_where_that_is_the_cause(refusal, path, status, host, scheme, headers, fix):
    answer, why = refusal(host, PLAIN_PAGE | headers, path, scheme=scheme)
    assert answer.status == status
    assert ("plain HTTP" in why) == bool(fix)
    assert why.endswith(fix or "")
    assert ("Sign-in needs HTTPS" in answer.text) == bool(fix and status == 403)


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        (
            {"content-length": "2000"},
            "over the route's 1024 bytes; raise `body.max_bytes` in Doorward's policy",
        ),
        (
            {"content-length": "1000"},
            "`body.max_bytes` is enough, so raise the gateway's buffer to 1024 bytes",
        ),
        ({"transfer-encoding": "chunked"}, "otherwise raise both `body.max_bytes` in Doorward's policy and"),
    ],
)
def test_a_413_says_whose_limit_to_raise(refusal, headers, expected):
    cut = headers | {"x-envoy-auth-partial-body": "true"}
    answer, why = refusal("bodies", cut, method="POST", body=b"{" * 100)
    assert (answer.status, answer.error) == (413, "body_too_large")
    assert expected in why
    assert "`with_request_body.max_request_bytes` in Envoy" in why
    assert "max_" not in answer.text
