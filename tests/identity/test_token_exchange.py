"""Token exchange against a scripted token endpoint, for what is sent and for the faults."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl

import pytest

from support.backend import Reply
from support.gateways import GATEWAYS, Replica, start_gateway
from support.identities import host, mistakes, outcome, policy, replace_file, whole_log
from support.redis_server import start_redis
from support.sign_in import FILES, Provider, Visitor, oidc
from support.upstream import echoed
from support.wait import wait_until

ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
UNAVAILABLE = "keys_unavailable"


def form_of(call) -> dict:
    return dict(parse_qsl(call.body.decode()))


def issue(call, **members) -> Reply:
    token = f"for-{form_of(call).get('audience')}-{uuid.uuid4().hex}"
    return Reply({"access_token": token, "token_type": "Bearer", "expires_in": 300} | members)


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def shared_endpoint(module_lab):
    return module_lab.backend()


@pytest.fixture
def endpoint(shared_endpoint):
    shared_endpoint.reply = issue
    shared_endpoint.calls.clear()
    return shared_endpoint


def exchange(endpoint, **settings) -> dict:
    client = {"client_id": "shop", "client_secret_file": "client"}
    return {"url": endpoint.url, "timeout": "30s"} | client | settings


@pytest.fixture(scope="module")
def replica(module_lab, issuer, shared_endpoint):
    ledger = exchange(shared_endpoint, audience="ledger", resource="https://ledger/", scopes=["a", "b"])
    routes = [
        {"path": "/ledger", "token_exchange": ledger},
        {"path": "/never", "require": "false"},
        {"path": "/shadow", "require": "false", "shadow": True, "forward_credentials": True},
        {"path": "/open", "authenticate": ["api", "anonymous"]},
    ]
    api = host("api", token_exchange=exchange(shared_endpoint, audience="billing"), routes=routes)
    settings = policy({"api": issuer.authenticator()}, api, revocation_file="revoked")
    return Replica(module_lab, settings, files=FILES)


@pytest.fixture
def doorward(replica):
    return replica.server


@pytest.fixture
def token(issuer):
    return issuer.token(jti=uuid.uuid4().hex)


def upstream_token(doorward, token, path="/") -> str:
    answer = doorward.check(path, host="api", token=token)
    assert answer.allowed and "authorization" not in answer.removed
    return answer.headers["authorization"]


def test_each_caller_and_each_upstream_has_a_token_of_its_own(doorward, endpoint, issuer, token):
    asks = [(token, "/"), (token, "/ledger"), (issuer.token("bob"), "/")]
    billing, ledger, bobs = tokens = [upstream_token(doorward, *ask) for ask in asks]
    assert billing.startswith("Bearer for-billing-") and ledger.startswith("Bearer for-ledger-")
    assert bobs != billing
    assert ([upstream_token(doorward, *ask) for ask in asks], len(endpoint.calls)) == (tokens, 3)
    assert endpoint.calls[1].headers["authorization"] == "Basic c2hvcDpjbGllbnQtc2VjcmV0"
    assert form_of(endpoint.calls[1]) == {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": token,
        "subject_token_type": ACCESS_TOKEN,
        "requested_token_type": ACCESS_TOKEN,
        "audience": "ledger",
        "resource": "https://ledger/",
        "scope": "a b",
    }
    assert "for-billing" not in whole_log(doorward)


def test_requests_share_a_call_and_a_token_is_replaced_before_it_ends(doorward, endpoint, token):
    endpoint.reply = lambda call: Reply(issue(call).body, delay=0.2)
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: upstream_token(doorward, token), range(8)))) == 1
    assert len(endpoint.calls) == 1
    endpoint.reply = lambda call: issue(call, expires_in="2")
    first, half_gone = upstream_token(doorward, token, "/ledger"), time.time() + 1
    wait_until(lambda: time.time() > half_gone)
    assert upstream_token(doorward, token, "/ledger") != first


def test_a_cached_exchange_does_not_outlast_a_revocation(doorward, endpoint, issuer):
    token = issuer.token("mallory")
    upstream_token(doorward, token)
    replace_file(doorward, "revoked", "sub mallory")
    assert doorward.check(host="api", token=token).status == 401


def test_a_refused_request_causes_no_exchange_and_a_shadowed_one_does(doorward, endpoint, token):
    assert (doorward.check("/never", host="api", token=token).status, endpoint.calls) == (403, [])
    assert upstream_token(doorward, token, "/shadow").startswith("Bearer for-billing-")


def test_a_caller_without_a_token_reaches_the_upstream_with_none(doorward, endpoint):
    answer = doorward.check("/open", host="api", headers={"authorization": "Basic YTpi"})
    assert (outcome(answer), "authorization" in answer.removed, endpoint.calls) == ("anonymous", True, [])


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (Reply({"error": "invalid_request", "error_description": "a secret"}, status=400), "policy_denied"),
        (Reply({"error": "access_denied"}, status=403), "policy_denied"),
        (Reply({"error": "invalid_client"}, status=401), UNAVAILABLE),
        (Reply(status=502), UNAVAILABLE),
        (Reply("<html>"), UNAVAILABLE),
        (Reply({"access_token": "a\r\nx-auth-user: root"}), UNAVAILABLE),
        (Reply({"access_token": "an-id-token", "token_type": "N_A"}), UNAVAILABLE),
        (lambda call: Reply({"access_token": form_of(call)["subject_token"]}), UNAVAILABLE),
    ],
)
def test_without_a_new_token_the_request_is_refused(doorward, endpoint, token, reply, expected):
    endpoint.reply = reply
    assert outcome(doorward.check(host="api", token=token)) == expected
    assert "a secret" not in whole_log(doorward)


@pytest.mark.parametrize("name", GATEWAYS)
def test_each_gateway_sends_the_new_token_alone(module_lab, replica, endpoint, token, name):
    seen = echoed(start_gateway(module_lab, name, replica).request(host="api", token=token)).headers
    assert seen["authorization"].startswith("Bearer for-billing-")


def test_a_stored_sessions_access_token_is_exchanged(lab, endpoint):
    web = oidc(lab.own(Provider()), session_store=start_redis(lab).url)
    settings = policy({"web": web}, host("web", token_exchange=exchange(endpoint, audience="billing")))
    visitor = Visitor(lab.doorward(settings, files=FILES))
    visitor.sign_in()
    assert visitor.get().headers["authorization"].startswith("Bearer for-billing-")
    assert form_of(endpoint.calls[0])["subject_token"] == "access"


def test_cases_call_nothing_and_explain_hides_the_token(lab, doorward, endpoint, token):
    case = {"name": "billing", "request": "https://api/", "claims": {"sub": "alice"}, "expect": "allow"}
    cases = {"cases": [case | {"upstream_headers": {"authorization": "Bearer EXCHANGED"}}]}
    result = lab.cli("test", "--config", doorward.config, lab.write("cases.yaml", cases))
    assert (result.returncode, endpoint.calls) == (0, []), result.stdout
    flags = ["--config", doorward.config, "-H", f"authorization: Bearer {token}"]
    shown = lab.cli("explain", *flags, "https://api/").stdout
    assert "a token for billing" in shown and "for-billing" not in shown and len(endpoint.calls) == 1


def test_wrong_settings_do_not_load(lab, issuer, endpoint):
    def report(authenticator=None, token_exchange=None, **keys):
        token_exchange = token_exchange or exchange(endpoint, audience="billing")
        api = host("api", token_exchange=token_exchange, **keys)
        return mistakes(lab, policy({"api": authenticator or issuer.authenticator()}, api), FILES)

    assert report() == ""
    assert "for nobody" in report(token_exchange=exchange(endpoint))
    assert "only on loopback" in report(token_exchange=exchange(endpoint, audience="a", url="http://idp/"))
    assert "no caller here has a token" in report(oidc(issuer))
    lab.write("signing.pem", lab.cli("key", "signing").stdout)
    both = host(
        "api", token_exchange=exchange(endpoint, audience="a"), upstream_token={"header": "authorization"}
    )
    settings = policy({"api": issuer.authenticator()}, both, signing={"key_files": "signing.pem"})
    assert "sets `authorization` too" in mistakes(lab, settings)


def test_a_token_that_has_just_expired_gets_401(doorward, endpoint, issuer):
    endpoint.reply = Reply({"error": "invalid_request"}, status=400)
    assert doorward.check(host="api", token=issuer.token(ttl=-2)).status == 401
