"""A request that waits for a person is authenticated again, and goes on with tokens that are fresh then."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.approval_desk import DEADLINE, WAIT, Person
from support.backend import Reply
from support.dpop import Holder
from support.http_client import request
from support.identities import host, outcome, policy
from support.ports import free_address
from support.redis_server import start_redis
from support.sign_in import FILES, Provider, Visitor, oidc, wait_past_a_second
from support.wait import wait_until


class Site:
    def __init__(self, lab):
        self.provider, self.endpoint, self.address = lab.own(Provider()), lab.backend(), free_address()
        self.redis = start_redis(lab)
        authenticators = {
            "api": self.provider.authenticator(dpop="optional"),
            "web": oidc(self.provider, forward_token="access", session_store=self.redis.url),
            "people": self.provider.authenticator(audience="approvals", dpop="optional"),
        }
        gate = {"approve": {"wait": f"{WAIT}s"}}
        exchange = {"url": self.endpoint.url, "client_id": "shop", "audience": "billing", "timeout": "30s"}
        hosts = [
            host("api", **gate),
            host("web", **gate),
            host("billing", "api", token_exchange=exchange, **gate),
        ]
        approvals = {"store": f"sqlite:{lab.folder}/approvals.db", "authenticate": "people"}
        settings = policy(authenticators, *hosts, approvals=approvals, listen={"approvals": self.address})
        self.doorward = lab.doorward(settings, files=FILES)
        self.approver = Person(self.address, self.provider.token("fiona", aud="approvals"))
        wait_until(lambda: self.approver.call("GET", "/v1/grants").status == 200, "the store")

    def pending(self) -> list[dict]:
        return self.approver.call("GET", "/v1/approvals?status=pending").json()["approvals"]

    def hold(self, check, meanwhile):
        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(check)
            [record] = wait_until(self.pending, "a held request")
            meanwhile()
            self.approver.approve(record["id"])
            return answer.result()


@pytest.fixture(scope="module")
def site(module_lab):
    return Site(module_lab)


def test_a_proof_is_neither_stale_nor_its_own_replay_after_the_wait(site):
    holder, made = Holder(), time.time() - 55
    token = site.provider.token(cnf={"jkt": holder.thumbprint})
    headers = holder.headers("https://api/", token, iat=made)

    def meanwhile():
        assert site.doorward.check(host="api", headers=headers).status == 401
        wait_until(lambda: time.time() > made + 61)

    answer = site.hold(lambda: site.doorward.check(host="api", headers=headers, timeout=DEADLINE), meanwhile)
    assert outcome(answer) == "alice"


def test_an_approvers_proof_passes_once(site):
    holder = Holder()
    token = site.provider.token("fiona", aud="approvals", cnf={"jkt": holder.thumbprint})
    headers = holder.headers(f"http://{site.address}/v1/grants", token)
    assert [request(site.address, "GET", "/v1/grants", headers=headers).status for _ in range(2)] == [
        200,
        401,
    ]


def test_an_exchange_comes_before_a_person_is_asked_and_again_after(site):
    def check():
        return site.doorward.check(
            host="billing", token=site.provider.token(jti=uuid.uuid4().hex), timeout=DEADLINE
        )

    def meanwhile():
        site.endpoint.reply, half_gone = Reply({"access_token": "after"}), time.time() + 0.5
        wait_until(lambda: time.time() > half_gone)

    site.endpoint.reply = Reply({"error": "access_denied"}, status=403)
    assert (check().status, site.pending()) == (403, [])
    site.endpoint.reply = Reply({"access_token": "before", "expires_in": 1})
    assert site.hold(check, meanwhile).headers["authorization"] == "Bearer after"


def test_a_session_is_renewed_or_found_ended_after_the_wait(site):
    visitor, site.provider.members = Visitor(site.doorward), {"access_token": "before", "expires_in": 1}
    visitor.sign_in()

    def renew():
        site.provider.members = {"access_token": "after"}
        wait_past_a_second()

    assert site.hold(lambda: visitor.get(timeout=DEADLINE), renew).headers["authorization"] == "Bearer after"
    assert (
        site.hold(lambda: visitor.get(timeout=DEADLINE), lambda: visitor.get("/oauth2/sign_out")).status
        == 401
    )
