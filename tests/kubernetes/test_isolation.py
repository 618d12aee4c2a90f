"""What a namespace may not do. Each resource goes through the real API server."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import bcrypt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from support.backend import Reply
from support.cluster import secret, webhook_config
from support.dpop import Holder
from support.http_client import request
from support.issuer import Key
from support.mcp_gateway import call
from support.ports import free_address
from support.redis_server import start_redis
from support.sign_in import FILES, Provider, Visitor, oidc
from support.teams import SharedKey, Team, platform, signed_by
from support.wait import PATIENCE, wait_until

OUT_OF_REACH = "may not call a loopback, link-local or metadata address"
SERVICE = "https://service.example.com"


@pytest.fixture(scope="module")
def plain(cluster):
    """It is allowed nothing but its domains."""
    team = Team(cluster)
    cluster.apply(secret(team.name, "own", key="k" * 32, other="o" * 32))
    return team


@pytest.fixture(scope="module")
def trusted(cluster, module_lab):
    """Two that may call the tests' servers, and set cookies for their own domains."""
    sockets = [f"unix:{module_lab.folder}/allowed.sock"]
    teams = [Team(cluster, allow_addresses=["127.0.0.1", *sockets], allow_approvals=True) for _ in range(2)]
    for team in teams:
        team.grant["domains"].append(f"{team.name}.test")
    return teams


@pytest.fixture(scope="module")
def small(cluster):
    return Team(cluster, max_resources=2, max_checks=2, allow_addresses="127.0.0.1")


@pytest.fixture(scope="module")
def provider(module_lab):
    return module_lab.own(Provider())


@pytest.fixture(scope="module")
def redis(module_lab):
    return start_redis(module_lab)


@pytest.fixture(scope="module")
def proxy(module_lab):
    return module_lab.backend()


@pytest.fixture(scope="module", autouse=True)
def doorward(module_lab, cluster, plain, trusted, small, provider, redis, proxy):
    authenticators = {"corp": provider.authenticator(), "people": oidc(provider, session_store=redis.url)}
    inbox = free_address()
    policy = platform(
        plain,
        *trusted,
        small,
        listen={"approvals": inbox},
        authenticators=authenticators,
        backends={"platforms": {"url": SERVICE}},
        data={"staff": {"file": "staff.txt"}},
        signing={"key_files": "signing.pem"},
        rate_limits={"store": redis.url, "on_error": "deny", "timeout": "5s"},
        approvals={"store": "sqlite:approvals.db", "authenticate": "corp", "tenant": "claims.teams"},
    )
    policy["hosts"] += [
        {
            "name": "web",
            "domains": ["web"],
            "authenticate": ["people"],
            "headers": {"x-auth-user": "claims.sub"},
        },
        {"name": "inside", "domains": [f"inside.{plain.name}.test"], "authenticate": ["corp"]},
    ]
    pem = Key("ES256").private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    env = cluster.doorward_env | {
        "PLATFORMS": "a-secret",
        "HTTP_PROXY": proxy.url,
        "HTTPS_PROXY": proxy.url,
        "NO_PROXY": "",
    }
    doorward = module_lab.doorward(policy, files=FILES | {"signing.pem": pem, "staff.txt": "alice"}, env=env)
    doorward.inbox = inbox
    return doorward


def backend(**settings) -> dict:
    return {"backends": {"own": {"url": SERVICE} | settings}}


def authenticator(kind: str, **settings) -> dict:
    return {"authenticators": {"own": {kind: settings}}}


def issued(**settings) -> dict:
    return authenticator("jwt", **{"issuer": SERVICE, "audience": "app"} | settings)


def sign_in(**settings) -> dict:
    return authenticator("oidc", issuer=SERVICE, client_id="app", cookie_secret_files="own/key", **settings)


COOKIE = {"set-cookie": '"a=b; Domain=example.com"'}
EXCHANGE = {"url": SERVICE, "client_id": "app", "client_secret_file": "own/key", "audience": "other"}
REVIEW = {"protocol": "subject_access_review", "resource": {"resource": '"pods"', "verb": '"get"'}}
# By what is tried: the definitions, the host's keys, and words of the refusal.
FORBIDDEN = {
    "read a file": (backend(bearer_token_file="/etc/hostname"), {}, "reads no file"),
    "read a file beside the policy": (backend(bearer_token_file="cookie"), {}, "no readable Secret `cookie`"),
    "climb out of a Secret": (backend(bearer_token_file="own/../../cookie"), {}, "reads no file"),
    "read a CA's file": (backend(tls={"ca_file": "./cookie"}), {}, "reads no file"),
    "read a page's file": ({}, {"denials": {"default": {"page_file": "/etc/hostname"}}}, "reads no file"),
    "guess a Secret's key": (backend(bearer_token_file="own"), {}, "does not have exactly one key"),
    "read a variable": ({}, {"headers": {"x-leak": '"${PLATFORMS}"'}}, "reads no environment variable"),
    "read the platform's data": ({}, {"require": '"alice" in data.staff'}, "staff"),
    "use the platform's backend": ({}, {"check": "platforms"}, "there is no backend `platforms`"),
    "set a key of the platform's": ({"trusted_proxies": "0.0.0.0/0"}, {}, "unknown key `trusted_proxies`"),
    "call a Unix socket": (backend(url="unix:allowed.sock"), {}, "may not call a Unix socket"),
    "call loopback": (backend(url="http://127.0.0.1:1"), {}, OUT_OF_REACH),
    "spell loopback in hex": (backend(url="http://0x7f.1:1"), {}, OUT_OF_REACH),
    "spell loopback in IPv6": (backend(url="https://[::ffff:127.0.0.1]:1"), {}, OUT_OF_REACH),
    "look up on loopback": ({"lookups": {"own": {"url": "http://127.0.0.1:1/a"}}}, {}, OUT_OF_REACH),
    "use a proxy on loopback": (backend(proxy="http://127.0.0.1:1"), {}, OUT_OF_REACH),
    "use Redis on loopback": (sign_in(session_store="redis://127.0.0.1:1"), {}, OUT_OF_REACH),
    "use Redis on a socket": (
        sign_in(session_store="redis+unix:///none.sock"),
        {},
        "may not call a Unix socket",
    ),
    "sign with the platform's keys": ({}, {"upstream_token": {}}, "may not sign with the platform's keys"),
    "review tokens as Doorward": (authenticator("token_review", audience="app"), {}, "own service account"),
    "review access as Doorward": ({"backends": {"own": REVIEW}}, {}, "own service account"),
    "exchange the platform's sessions": (
        {},
        {"authenticate": ["people"], "token_exchange": EXCHANGE},
        "may not exchange the tokens of the platform's sign-in",
    ),
    "claim another's domain": ({}, {"domains": ["shop.example.com"]}, "is not given to the namespace"),
    "claim a wider domain": ({}, {"domains": ["*.test"]}, "is not given to the namespace"),
    "claim every domain": ({}, {"domains": ["*"]}, "is not given to the namespace"),
    "share a cookie too widely": (sign_in(cookie_domain="example.com"), {}, "that are not this namespace's"),
    "set a cookie in a denial": (
        {},
        {"denials": {"default": {"headers": COOKIE}}},
        "may not use `set-cookie`",
    ),
    "set a cookie in an answer": (
        {},
        {"routes": [{"path": "/", "respond": {"status": 204, "headers": COOKIE}}]},
        "may not use `set-cookie`",
    ),
    "ask approvers unbidden": ({}, {"authenticate": ["corp"], "approve": {}}, "`allow_approvals`"),
    "keep a large cache": (issued(cache_max_bytes="5MiB"), {}, "at most 4.0 MiB"),
    "read a large body": ({}, {"routes": [{"path": "/", "body": {"max_bytes": "5MiB"}}]}, "at most 4.0 MiB"),
    "fetch keys without pause": (issued(refresh_interval="1ms"), {}, "once in 5s"),
    "define without end": ({"backends": {f"b{n}": {"url": SERVICE} for n in range(17)}}, {}, "may have 16"),
    "write rules without end": ({}, {"require": ["true"] * 1001}, "may have 1000 rules"),
    "write patterns without end": (
        {},
        {"require": ['request.path.matches("a")'] * 40},
        "may have 1000 rules",
    ),
    "write a huge spec": ({}, {"public": [f"/{n:0100}" for n in range(1400)]}, "over 128 KiB"),
    "write a huge name": ({}, {"name": "n" * 101}, "from 1 to 100 bytes"),
}


@pytest.mark.parametrize(("definitions", "keys", "words"), FORBIDDEN.values(), ids=FORBIDDEN)
def test_a_namespace_may_not(plain, doorward, definitions, keys, words):
    app = plain.app()
    message = app.apply(definitions, reason="Invalid", **keys)
    assert words in message and "a-secret" not in message
    assert doorward.check(host=app.domain).error == "unknown_host"
    app.delete()


def test_it_may_not_take_a_domain_of_the_platforms_inside_its_own(plain, doorward):
    inside = f"inside.{plain.name}.test"
    assert "is not given" in plain.app().apply(reason="Invalid", domains=[inside])
    assert doorward.check(host=inside).error == "missing_credentials"


def test_it_reads_only_its_own_labelled_secrets(cluster, plain, trusted):
    cluster.apply(secret(trusted[0].name, "theirs", key="t" * 32))
    cluster.apply(secret(plain.name, "unlabelled", labels={}, key="u" * 32))
    for reference in ("theirs/key", f"{trusted[0].name}/theirs", "unlabelled/key"):
        assert "no readable Secret" in plain.app().apply(signed_by(reference), reason="Invalid")
    theirs = {"name": "theirs", "key": "key", "namespace": trusted[0].name}
    for reference, words in [(theirs, "only its own namespace's"), ("/etc/hostname", "reads no file")]:
        hook = {"name": "a", "url": SERVICE, "hmacSecretRef": reference}
        config = cluster.apply(webhook_config(plain.name, "hooks", {"validating": [hook]}))
        assert words in cluster.condition(config, "Invalid")["message"]


def test_it_uses_no_hook_or_authenticator_of_another(cluster, plain, trusted, doorward):
    theirs, app = trusted[0].app(), plain.app()
    theirs.secret(key=SharedKey().text)
    theirs.apply(signed_by(theirs.name))
    assert "there is no authenticator" in app.apply(
        reason="Invalid", authenticate=[f"{theirs.namespace}/own"]
    )
    cluster.condition(
        cluster.apply(webhook_config(theirs.namespace, "audit", {"type": "validating", "url": SERVICE}))
    )
    app.apply(routes=[{"path": "/", "mcp": {"tools": {"a": {}}, "webhooks": ["audit"], "denials": "status"}}])
    assert doorward.check(host=app.domain, method="POST", body=call("a")).status == 503
    assert (
        "missing or not accepted" in doorward.wait_for_log("decision", host=f"{plain.name}/{app.name}")["why"]
    )


@pytest.mark.parametrize("way", ["webhook", "grpc", "lookup", "remote", "keys", "proxy", "redis"])
def test_a_name_that_resolves_to_loopback_is_not_called(lab, plain, doorward, way):
    server, app = lab.backend(), plain.app()
    url = server.url.replace("127.0.0.1", "localhost")
    own, proof = {"authenticate": ["own"]}, {}
    definitions, keys = {
        "webhook": (backend(url=url), {"check": "own"}),
        "grpc": (backend(url=url, protocol="grpc"), {"check": "own"}),
        "lookup": ({"lookups": {"own": {"url": url}}}, {"require": "lookups.own.allowed"}),
        "remote": (authenticator("remote", url=url, subject="response.body.id"), own),
        "keys": (issued(jwks_url=url), own),
        "proxy": (backend(proxy=url), {"check": "own"}),
        "redis": (
            issued(
                issuer="team", secret_file="own/key", dpop="required", dpop_store=url.replace("http", "redis")
            ),
            own,
        ),
    }[way]
    app.apply(definitions, **keys)
    token = Key("ES256").sign({"iss": SERVICE, "aud": "app", "sub": "a", "exp": 2**33})
    if way == "redis":
        token, proof = bound_token(f"https://{app.domain}/")
    before = doorward.output.count(OUT_OF_REACH)
    headers = {"authorization": f"{'DPoP' if proof else 'Bearer'} {token}"} | proof
    assert doorward.check(host=app.domain, headers=headers).status == 503
    wait_until(lambda: doorward.output.count(OUT_OF_REACH) > before)
    assert server.calls == []
    app.delete()


def bound_token(url: str) -> tuple[str, dict]:
    holder, key = Holder(), SharedKey()
    key.text = "k" * 32
    token = key.token(cnf={"jkt": holder.thumbprint})
    return token, {"dpop": holder.proof(url, token)}


def test_an_issuers_documents_and_redirects_lead_nowhere_else(lab, trusted, doorward):
    issuer, app = lab.issuer(), trusted[0].app()
    issuer.discovery["jwks_uri"] = issuer.jwks_url.replace("127.0.0.1", "127.0.0.2")
    app.apply({"authenticators": {"keys": issuer.authenticator()}})
    failure = doorward.wait_for_log("key_refresh_failed", authenticator=f"{app.namespace}/keys")
    assert OUT_OF_REACH in failure["error"]

    moved = lab.backend(Reply(status=307, headers={"location": issuer.discovery["jwks_uri"]}))
    app.apply({"authenticators": {"moved": issuer.authenticator(jwks_url=moved.url)}})
    failure = doorward.wait_for_log("key_refresh_failed", authenticator=f"{app.namespace}/moved")
    assert "another scheme, host or port" in failure["error"]
    app.delete()


def test_it_does_not_get_the_platforms_proxy(plain, doorward, proxy):
    app = plain.app()
    app.apply(issued(jwks_url="http://keys.localhost:1/", insecure_http=True))
    wait_until(lambda: doorward.logs("key_refresh_failed", authenticator=f"{plain.name}/own"))
    app.delete()
    assert proxy.calls == []


@pytest.mark.parametrize("listener", ["grpc", "http", "forward_auth", "admin"])
def test_doorwards_listeners_refuse_it_by_any_address(lab, trusted, doorward, listener):
    """Another replica stands for a Service that leads to Doorward."""
    ports = {"http": free_address(), "forward_auth": free_address()}
    replica, app = lab.doorward({"listen": ports, "hosts": platform()["hosts"]}), trusted[0].app()
    address = (ports | {"grpc": replica.grpc, "admin": replica.admin})[listener]
    path = {"grpc": "", "http": "/check/", "forward_auth": "/forward_auth", "admin": "/status"}[listener]
    protocol = "ext_authz" if listener == "grpc" else "status"
    app.apply(backend(url=f"http://{address}{path}", protocol=protocol, timeout="30s"), check="own")
    assert not doorward.check(host=app.domain).allowed
    refusal = doorward.wait_for_log("webhook_invocation", url=f"http://{address}{path or '/'}")
    assert (refusal["status"], refusal["reason"]) == (
        (200, "gRPC status 7") if listener == "grpc" else (403, "")
    )
    assert replica.logs("decision") == []


def test_the_platform_can_allow_an_address_and_a_socket(module_lab, lab, trusted, doorward):
    for server in (lab.backend(), lab.backend(unix=module_lab.folder / "allowed.sock")):
        app = trusted[0].app()
        app.apply(backend(url=server.url.replace("127.0.0.1", "localhost"), timeout="30s"), check="own")
        assert doorward.check(host=app.domain).allowed and len(server.calls) == 1


@pytest.mark.parametrize("by", ["backend", "remote"])
def test_its_services_set_cookies_only_within_its_domains(lab, trusted, doorward, by):
    ours, theirs = trusted
    good = ["s=1; Path=/", f"s=2; Domain=.{ours.name}.test"]
    bad = [f"s=3; domain={theirs.name}.test", "s=4; DOMAIN = test", f"{good[1]}; Domain=test"]
    server = lab.backend(Reply({"id": "alice"}, headers=[("set-cookie", line) for line in good + bad]))
    app, reach = ours.app(), {"url": server.url, "timeout": "30s"}
    if by == "backend":
        app.apply(backend(**reach, protocol="status", accept={"client_headers": "set-cookie"}), check="own")
    else:
        remote = reach | {"from": {"cookie": "s"}, "subject": "response.body.id"}
        app.apply(authenticator("remote", **remote), authenticate=["own"])
    assert (
        doorward.check(host=app.domain, headers={"cookie": "s=0"}).response_headers.all("set-cookie") == good
    )


def test_its_backend_removes_no_header_of_the_gateways(lab, trusted, doorward):
    names = ["x-debug", "X-Envoy-Internal", "x-forwarded-client-cert"]
    server = lab.backend(Reply({"result": {"allowed": True, "request_headers_to_remove": names}}))
    app = trusted[0].app()
    app.apply(backend(url=f"{server.url}/v1/data/shop", protocol="opa", timeout="30s"), check="own")
    assert set(doorward.check(host=app.domain).removed) & {name.lower() for name in names} == {"x-debug"}


def twins(teams, definitions=None, secrets=None, **keys) -> list:
    """The same resource, under the same names, in each namespace."""
    name = f"twin-{uuid.uuid4().hex[:8]}"
    apps = [team.app(name) for team in teams]
    for app in apps:
        app.secret(**secrets or {})
        app.apply(definitions(app) if callable(definitions) else definitions, **keys)
    return apps


def test_twins_share_no_rate_limit(trusted, doorward):
    apps = twins(trusted, rate_limit={"limit": 1, "per": "1h"})
    assert [doorward.check(host=app.domain).status for app in apps * 2] == [200, 200, 429, 429]


def test_twins_share_no_cache_and_no_metric(lab, trusted, doorward):
    server = lab.backend(Reply({"id": "alice"}))
    reach = {"url": server.url, "timeout": "30s"}
    definitions = {
        "authenticators": {"twin": {"remote": reach | {"subject": "response.body.id"}}},
        "lookups": {"twin": reach | {"cache": {"ttl": "1h"}}},
        "backends": {"twin": reach | {"protocol": "status", "cache": {"allow_ttl": "1h"}}},
    }
    apps = twins(trusted, definitions, authenticate=["twin"], check="twin", require='lookups.twin.id != ""')
    assert all(doorward.check(host=app.domain, token="a").allowed for app in apps * 2)
    assert len(server.calls) == 6
    metrics = doorward.get("/metrics").text
    assert '="twin"' not in metrics
    for app in apps:
        for label, name in [("host", app.name), ("backend", "twin"), ("authenticator", "twin")]:
            assert f'{label}="{app.namespace}/{name}"' in metrics

    apps[0].delete()
    for name in (apps[0].name, "twin", "lookups.twin"):
        wait_until(lambda name=name: f'"{apps[0].namespace}/{name}"' not in doorward.get("/metrics").text)
        assert f'"{apps[1].namespace}/{name}"' in doorward.get("/metrics").text


def test_it_cannot_pose_as_the_platform_by_a_name(trusted, doorward, provider):
    app, key = trusted[0].app("wide"), SharedKey()
    app.secret(key=key.text)
    app.apply(
        signed_by("wide/key", "corp"), authenticate=["corp"], require='identity.authenticator == "corp"'
    )
    assert doorward.check(host=app.domain, token=key.token("mallory")).allowed
    assert doorward.wait_for_log("decision", subject="mallory")["host"] == f"{app.namespace}/wide"
    assert not doorward.check(host=app.domain, token=provider.token()).allowed
    assert doorward.check(host="web", context={"doorward.host": "wide"}).allowed


def test_twins_share_no_session_and_end_none_of_anothers(trusted, doorward, provider, redis):
    def definitions(app):
        files = {"client_secret_file": f"{app.name}/client", "cookie_secret_files": f"{app.name}/cookie"}
        return {
            "authenticators": {"people": oidc(provider, session_store=redis.url, cookie_name="s", **files)}
        }

    apps = twins(trusted, definitions, FILES, authenticate=["people"])
    visitors = [Visitor(doorward, host) for host in (apps[0].domain, apps[1].domain, "web")]
    assert [visitor.sign_in().status for visitor in visitors] == [302] * 3
    # The same domain, so that only the authenticator differs.
    named = {"doorward.host": f"{apps[1].namespace}/{apps[1].name}"}
    assert visitors[0].get().allowed and not visitors[0].get(context=named).allowed

    events = {"http://schemas.openid.net/event/backchannel-logout": {}}
    form = f"logout_token={provider.token(events=events, jti='a', header={'typ': 'logout+jwt'}, ttl=120)}"
    parts = {"method": "POST", "headers": {"content-type": "application/x-www-form-urlencoded"}, "body": form}
    assert doorward.check("/oauth2/backchannel_logout", host=apps[0].domain, **parts).status == 200
    assert [visitor.who() for visitor in visitors] == ["invalid_credentials", "alice", "alice"]


def test_it_may_share_a_cookie_among_its_own_domains(trusted, doorward, provider):
    app = trusted[0].app()
    app.secret(**FILES)
    files = {"client_secret_file": f"{app.name}/client", "cookie_secret_files": f"{app.name}/cookie"}
    own = oidc(provider, cookie_domain=f"{app.namespace}.test", **files)
    app.apply({"authenticators": {"own": own}}, authenticate=["own"])
    visitor = Visitor(doorward, app.domain)
    assert visitor.sign_in().status == 302 and visitor.who() == "alice"


def test_its_approvals_stay_in_its_own_tenant(trusted, doorward, provider):
    ours, theirs = trusted
    app = ours.app()
    posing = {"tenant": f'"{theirs.name}"'}
    assert "its own name" in app.apply(reason="Invalid", authenticate=["corp"], approve=posing)
    app.apply(authenticate=["corp"], approve={"mode": "retry"})
    wait_until(lambda: doorward.check(host=app.domain, token=provider.token()).error == "approval_pending")

    def seen_by(team) -> list:
        token = provider.token("boss", teams=[team.name])
        return request(doorward.inbox, "GET", "/v1/approvals", token=token).json()["approvals"]

    assert [(each["tenant"], each["host"]) for each in seen_by(ours)] == [
        (ours.name, f"{ours.name}/{app.name}")
    ]
    assert seen_by(theirs) == []


def test_it_may_not_make_the_process_hash_dearly(plain):
    app = plain.app()
    app.secret(users="alice:" + bcrypt.hashpw(b"a", bcrypt.gensalt(4)).decode().replace("$04$", "$13$"))
    assert "bcrypt 12" in app.apply(authenticator("basic", htpasswd_file=app.name), reason="Invalid")


def test_its_resources_and_checks_are_counted_apart(lab, small, plain, doorward):
    release = threading.Event()
    lab.callback(release.set)
    server = lab.backend(lambda _: release.wait(PATIENCE) and Reply({"allowed": True}))
    slow, idle, extra, other = small.app(), small.app(), small.app(), plain.app()
    slow.apply(backend(url=server.url, timeout="30s"), check="own")
    idle.apply()
    other.apply()
    assert "may have 2" in extra.apply(reason="OverLimit")

    with ThreadPoolExecutor() as pool:
        held = [pool.submit(doorward.check, host=slow.domain) for _ in range(2)]
        server.wait_for_calls(2)
        assert doorward.check(host=idle.domain).error == "overloaded"
        assert doorward.check(host=other.domain).allowed and doorward.check().allowed
        release.set()
        assert all(check.result().allowed for check in held)
    assert doorward.check(host=idle.domain).allowed


def test_its_slow_rules_use_up_only_its_own_time(lab, cluster):
    greedy, other = Team(cluster), Team(cluster)
    doorward = lab.doorward(platform(greedy, other), env=cluster.doorward_env)
    app, neighbour, items = greedy.app(), other.app(), list(range(300))
    app.apply(require=f"{items}.all(a, {items}.all(b, a + b >= request.path.size() - 1))")
    neighbour.apply()

    def is_overloaded() -> bool:
        answer = doorward.check(host=app.domain)
        return not answer.allowed and answer.error == "overloaded"

    wait_until(lambda: any(is_overloaded() for _ in range(50)))
    assert doorward.check(host=neighbour.domain).allowed


def test_it_cannot_keep_a_replica_from_being_ready(lab, cluster):
    team, issuer = Team(cluster, allow_addresses="127.0.0.1"), lab.issuer()
    without_role = Team(cluster)
    cluster.kubectl("delete", "rolebinding", "doorward-secrets", "--namespace", without_role.name)
    issuer.down = True
    team.app().apply({"authenticators": {"own": issuer.authenticator()}}, reason=None)
    doorward = lab.doorward(platform(team, without_role), env=cluster.doorward_env)
    assert "HTTP 403" in doorward.wait_for_log("watch_failed", namespace=without_role.name)["error"]
    doorward.wait_for_log("key_refresh_failed", authenticator=f"{team.name}/own")


def test_its_secrets_and_specs_take_bounded_room(lab, cluster):
    team = Team(cluster)
    lab.doorward(platform(team), env=cluster.doorward_env)
    apps = [team.app() for _ in range(9)]
    for app in apps[:5]:
        app.secret(key="k" * 1_000_000)
    assert "does not fit in the 4 MiB" in apps[4].apply(signed_by(apps[4].name), reason="Invalid")
    for app in apps:
        app.apply(reason=None, public=[f"/{n:01000}" for n in range(120)])
    assert "over 1 MiB in all" in cluster.condition(apps[-1].resource(), "OverLimit")["message"]
    for app in apps:
        app.delete()
