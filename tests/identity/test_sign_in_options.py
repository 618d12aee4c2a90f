"""Shared domains, the provider's tokens, signing out and the client's key, against a scripted provider."""

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from support.identities import host, mistakes, outcome, policy, whole_log
from support.issuer import Key
from support.sign_in import FILES, PAGE, Visitor, oidc, query_of, wait_past_a_second

INVALID = "invalid_credentials"
CALLBACK = "https://auth.example.com/signed-in"
HOME = "https://a.example.com/home"


@pytest.fixture(scope="module")
def doorward(module_lab, shared_provider):
    settings = {
        "plain": {"after_sign_out_url": "https://plain/bye"},
        "shared": {"cookie_domain": ".Example.com", "redirect_url": CALLBACK, "default_return_url": HOME},
        "roles": {"access_token_claims": ["roles"]},
        "access": {"forward_token": "access"},
        "id": {"forward_token": "id"},
        "lasting": {"outlive_tokens": True},
        "ending": {"outlive_tokens": True, "max_session_age": "1s"},
        "cognito": {"sign_out_url": "https://idp.example.com/logout?client_id=x&logout_uri=https://bye/"},
        "local": {"sign_out_url": "none"},
        "framed": {"cookie_same_site": "none"},
    }
    hosts = [
        host("shared", domains=["auth.example.com", "a.example.com", "b.example.com", "badexample.com"]),
        host("roles", headers={"x-auth-roles": "claims.roles", "x-auth-other": "claims.other"}),
    ]
    authenticators = {name: oidc(shared_provider, **each) for name, each in settings.items()}
    return module_lab.doorward(policy(authenticators, *hosts), files=FILES)


def at(visitor, domain: str) -> Visitor:
    """The same browser on another domain, to which it sends all its cookies."""
    return Visitor(visitor.doorward, domain, visitor.cookies)


def back_from_provider(visitor, asked):
    return visitor.get(f"/signed-in?state={asked['state']}&code={asked['nonce']}", PAGE)


def test_one_sign_in_serves_the_domains_under_cookie_domain_and_no_other(doorward, provider):
    visitor = Visitor(doorward, "a.example.com:8443")
    asked = visitor.begin("//other.example.org/x?y=1")
    visitor = at(visitor, "auth.example.com")
    answer = back_from_provider(visitor, asked)
    assert answer.headers["location"] == "https://a.example.com:8443/other.example.org/x?y=1"
    assert asked["redirect_uri"] == provider.forms("/token")[0]["redirect_uri"] == CALLBACK
    for line in answer.headers.all("set-cookie"):
        assert line.startswith("__Secure-doorward_shared") and line.endswith("; Secure; Domain=example.com")
    assert [at(visitor, f"{name}.example.com").who() for name in "ab"] == ["alice", "alice"]
    assert back_from_provider(visitor, asked).headers["location"] == answer.headers["location"]
    renamed = {"__Host-doorward_shared": visitor.cookies["__Secure-doorward_shared.example.com"]}
    assert Visitor(doorward, "badexample.com", renamed).who() == INVALID


@pytest.mark.parametrize("domain", ["badexample.com", "example.com.example.org"])
def test_a_host_outside_cookie_domain_is_never_a_return_address(doorward, provider, domain):
    answer = Visitor(doorward, domain).get("/x", PAGE, context={"doorward.host": "shared"})
    asked = query_of(answer)
    assert asked["redirect_uri"] == f"https://{domain}/signed-in"
    assert "Domain" not in answer.headers["set-cookie"]
    victim = Visitor(doorward, "auth.example.com")
    back_from_provider(victim, victim.begin())
    assert back_from_provider(victim, asked).headers["location"] == HOME


def test_chosen_claims_come_from_each_new_access_token(doorward, provider):
    visitor = Visitor(doorward, "roles")
    provider.members = {
        "access_token": provider.token("x", aud="api", roles=["admin"], other=1),
        "expires_in": 1,
    }
    visitor.sign_in()
    headers = visitor.get().headers
    assert (headers["x-auth-user"], headers["x-auth-roles"], headers.get("x-auth-other")) == (
        "alice",
        "admin",
        None,
    )
    provider.members = {"access_token": provider.token(), "id_token": None}
    wait_past_a_second()
    headers = visitor.get().headers
    assert (headers["x-auth-user"], headers.get("x-auth-roles")) == ("alice", None)


def test_an_opaque_access_token_cannot_give_claims(doorward, provider):
    assert Visitor(doorward, "roles").sign_in().status == 403
    assert "the access token is not a JWT" in whole_log(doorward)


def test_the_access_token_goes_upstream_in_place_of_the_clients_and_is_renewed(doorward, provider):
    visitor, provider.members = Visitor(doorward, "access"), {"access_token": "first-token", "expires_in": 1}
    visitor.sign_in()
    assert visitor.get(token="forged").headers["authorization"] == "Bearer first-token"
    provider.members = {"access_token": "second-token"}
    wait_past_a_second()
    assert [visitor.get().headers["authorization"] for _ in range(3)] == ["Bearer second-token"] * 3
    assert "-token" not in whole_log(doorward)


def test_the_id_token_goes_upstream_only_while_the_provider_renews_it(doorward, provider):
    visitor, provider.members = Visitor(doorward, "id"), {"expires_in": 1}
    visitor.sign_in()
    token = visitor.get().headers["authorization"].removeprefix("Bearer ")
    assert (
        jwt.decode(token, provider.keys[0].private.public_key(), ["ES256"], audience="shop")["sub"] == "alice"
    )
    provider.members = {"id_token": None}
    wait_past_a_second()
    assert visitor.who() == INVALID


def test_a_session_from_before_forward_token_is_renewed_to_get_one(lab, provider):
    before = Visitor(lab.doorward(policy({"web": oidc(provider)}), files=FILES))
    before.sign_in()
    assert "authorization" not in before.get().headers
    after = lab.doorward(policy({"web": oidc(provider, forward_token="access")}), files=FILES)
    assert Visitor(after, cookies=before.cookies).get().headers["authorization"] == "Bearer access"


def test_a_session_can_outlive_tokens_that_cannot_be_renewed(doorward, provider):
    provider.members = {"expires_in": 1, "refresh_token": None}
    lasting, ending, renewable = (Visitor(doorward, name) for name in ["lasting", "ending", "lasting"])
    lasting.sign_in()
    ending.sign_in()
    provider.members = {"expires_in": 1}
    renewable.sign_in()
    provider.members = {"error": "invalid_grant"}
    wait_past_a_second()
    assert [lasting.who(), ending.who(), renewable.who()] == ["alice", INVALID, INVALID]


@pytest.mark.parametrize(("padding", "has_hint"), [(0, True), (3500, True), (5000, False)])
def test_signing_out_sends_the_id_token_if_a_url_can_hold_it(doorward, provider, padding, has_hint):
    visitor, provider.claims = Visitor(doorward, "plain"), {"pad": "x" * padding}
    lines = visitor.sign_in().headers.all("set-cookie")
    assert {line.split("; ")[1] for line in lines if "~id" in line} == {"Path=/oauth2/sign_out"}
    answer = visitor.get("/oauth2/sign_out")
    asked = query_of(answer)
    hint = asked.pop("id_token_hint", None)
    assert answer.headers["location"].startswith(f"{provider.url}/end?")
    assert asked == {"client_id": "shop", "post_logout_redirect_uri": "https://plain/bye"}
    assert (hint and jwt.decode(hint, options={"verify_signature": False})["sub"]) == (
        "alice" if has_hint else None
    )
    assert visitor.cookies == {}


def test_sign_out_url_takes_the_place_of_the_discovered_one(doorward, provider):
    cognito, local = Visitor(doorward, "cognito"), Visitor(doorward, "local")
    cognito.sign_in()
    local.sign_in()
    location = cognito.get("/oauth2/sign_out").headers["location"]
    assert location.startswith(
        "https://idp.example.com/logout?client_id=x&logout_uri=https://bye/&id_token_hint="
    )
    assert len(local.cookies) == 1
    assert "signed out" in local.get("/oauth2/sign_out").text
    assert outcome(local.get()) == "missing_credentials"


def test_same_site_none_still_refuses_another_sites_write(doorward, provider):
    visitor = Visitor(doorward, "framed")
    assert all("SameSite=None; Secure" in line for line in visitor.sign_in().headers.all("set-cookie"))
    assert visitor.get("/", {"sec-fetch-site": "cross-site"}, method="POST").status == 403


@pytest.mark.parametrize("form", [PrivateFormat.PKCS8, PrivateFormat.TraditionalOpenSSL], ids=str)
@pytest.mark.parametrize(("algorithm", "audience"), [("RS256", None), ("ES256", "https://idp.example.com")])
def test_the_client_can_name_itself_with_a_key(lab, provider, algorithm, audience, form):
    key, web = Key(algorithm), oidc(provider, client_key_file="key", client_key_id="one")
    del web["oidc"]["client_secret_file"]
    web["oidc"] |= {"client_assertion_audience": audience} if audience else {}
    pem = key.private.private_bytes(Encoding.PEM, form, NoEncryption())
    visitor = Visitor(lab.doorward(policy({"web": web}), files=FILES | {"key": pem}))
    visitor.sign_in()
    visitor.get("/oauth2/sign_out")
    ids = set()
    for sent in provider.forms("/token") + provider.forms("/revocation"):
        assert sent["client_assertion_type"] == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
        assert jwt.get_unverified_header(sent["client_assertion"])["kid"] == "one"
        expected = {"audience": audience or f"{provider.url}/token", "issuer": "shop", "subject": "shop"}
        ids.add(
            jwt.decode(sent["client_assertion"], key.private.public_key(), [algorithm], **expected)["jti"]
        )
    assert len(ids) == 2
    assert "no usable private key" in mistakes(lab, policy({"web": web}), FILES | {"key": "junk"})


def test_a_cookie_of_another_cookie_domain_does_not_hide_the_session(lab, provider):
    lines = []
    for domain in ["corp.example.com", "example.com"]:
        web = host("web", domains=["wiki.corp.example.com"])
        doorward = lab.doorward(policy({"web": oidc(provider, cookie_domain=domain)}, web), files=FILES)
        visitor = Visitor(doorward, "wiki.corp.example.com")
        visitor.sign_in()
        lines += [f"{name}={value}" for name, value in visitor.cookies.items() if "~" not in name]
    assert outcome(doorward.check(host=visitor.host, headers={"cookie": "; ".join(lines)})) == "alice"


@pytest.mark.parametrize(("domain", "scheme"), [("a.example.com.", "https"), ("a.example.com", "http")])
def test_the_way_back_is_to_a_site_that_gets_the_shared_cookie(lab, provider, domain, scheme):
    web = oidc(provider, cookie_domain="example.com", redirect_url=CALLBACK, insecure_http=True)
    hosts = host("web", domains=["auth.example.com", "a.example.com"])
    visitor = Visitor(lab.doorward(policy({"web": web}, hosts), files=FILES), domain)
    asked = query_of(visitor.get("/x", PAGE, scheme=scheme))
    answer = back_from_provider(at(visitor, "auth.example.com"), asked)
    assert answer.headers["location"] == "https://a.example.com/x"


def test_an_anonymous_callers_token_does_not_pass_for_a_forwarded_one(lab, provider):
    settings = policy({"web": oidc(provider, forward_token="access")}, host("web", "web", "anonymous"))
    answer = lab.doorward(settings, files=FILES).check(host="web", token="forged")
    assert (outcome(answer), "authorization" in answer.removed) == ("anonymous", True)


def test_an_unknown_callback_leads_to_the_default_page(doorward, provider):
    visitor = Visitor(doorward, "auth.example.com")
    again = query_of(visitor.get("/signed-in?state=unknown&code=x", PAGE))
    assert back_from_provider(visitor, again).headers["location"] == HOME
    assert visitor.get("/signed-in?state=unknown&code=x", PAGE).headers["location"] == HOME
