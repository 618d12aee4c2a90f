"""A request that the module holds for a person."""

import signal

from support.approval_desk import FINANCE, ORDER
from support.check import HOST
from support.envoy_module import manager_of
from support.http_client import receive, request, send
from support.ports import accepts_connections, free_address
from support.serving import policy
from support.upstream import echoed
from support.wait import wait_until


class Shop:
    def __init__(self, lab, **options):
        self.issuer, self.desk = lab.issuer(), free_address()
        route = {"path": "/refund", "body": {}, "approve": {"approvers": FINANCE, "wait": "200s"}}
        approvals = {"authenticate": ["corp"], "store": f"sqlite:{lab.folder}/approvals.db"}
        self.policy = policy(
            self.issuer, {"routes": [route]}, approvals=approvals, listen={"approvals": self.desk}
        )
        self.envoy = lab.module(self.policy, **options)

    def hold(self):
        connection = send(
            self.envoy.address, "POST", "/refund", host=HOST, token=self.issuer.token(), body=ORDER
        )
        return connection, self.envoy.wait_for_log("approval_requested")["approval_id"]

    def ask(self, method: str, path: str, **options) -> dict:
        token = self.issuer.token("bob", groups=["finance"])
        response = request(self.desk, method, f"/v1/approvals/{path}", token=token, **options)
        assert response.status == 200, response
        return response.json()

    def decide(self, record_id: str, decision: str) -> None:
        self.ask("POST", f"{record_id}/decision", body={"decision": decision})

    def wait_for_hang_up(self, record_id: str) -> None:
        wait_until(lambda: self.ask("GET", record_id)["status"] == "expired")


def test_an_approved_request_reaches_the_upstream(lab):
    shop = Shop(lab)
    connection, record_id = shop.hold()
    with connection:
        assert lab.upstream.calls == []
        shop.decide(record_id, "approve")
        assert echoed(receive(connection)).json() == ORDER


def test_a_rejected_request_gets_403(lab):
    shop = Shop(lab)
    connection, record_id = shop.hold()
    with connection:
        shop.decide(record_id, "reject")
        assert (receive(connection).error, lab.upstream.calls) == ("user_rejected", [])


def test_a_client_that_hangs_up_expires_its_record(lab):
    shop = Shop(lab)
    connection, record_id = shop.hold()
    connection.close()
    shop.wait_for_hang_up(record_id)


def test_envoys_own_timeout_expires_the_record(lab):
    shop = Shop(lab, edit=lambda config: manager_of(config).update(stream_idle_timeout="3s"))
    connection, record_id = shop.hold()
    with connection:
        assert receive(connection).status in (408, 504)
        shop.wait_for_hang_up(record_id)
    assert lab.upstream.calls == []


def test_envoy_stops_with_a_request_held_and_leaves_no_record_pending(lab):
    shop = Shop(lab)
    connection, record_id = shop.hold()
    with connection:
        shop.envoy.signal(signal.SIGTERM)
        assert shop.envoy.wait_for_exit() == 0
    lab.doorward(shop.policy)
    assert shop.ask("GET", record_id)["status"] == "expired"


def test_a_server_with_the_same_store_can_decide_in_its_place(lab):
    shop = Shop(lab, settings={"approvals": False})
    assert not accepts_connections(shop.desk)
    lab.doorward(shop.policy)
    connection, record_id = shop.hold()
    with connection:
        shop.decide(record_id, "approve")
        assert echoed(receive(connection)).json() == ORDER
