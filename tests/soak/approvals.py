"""Requests that a person decides. Their right answers depend on the past, so Python sends them."""

import contextlib
import itertools
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from support.approval_desk import Person, race
from support.wait import wait_until

RETRIES = 4
DECIDED = {"approval_pending", "user_rejected"}
IN_AN_OUTAGE = DECIDED | {"store_unavailable", "not_authorized"}


class Approvals:
    """Has one order after another approved or rejected. An approved one must pass exactly once."""

    def __init__(self, world):
        self.world, self.counts, self.wrong = world, Counter(), []
        self.orders, self.finished, self.passed = itertools.count(), 0, set()

    @contextlib.contextmanager
    def running(self):
        stopping = threading.Event()
        with ThreadPoolExecutor(2) as self.pool:
            self.loop = self.pool.submit(self.run, stopping)
            try:
                yield
            finally:
                stopping.set()
            self.loop.result()
        # A decision that was sent may never have been stored, so the store has the last word.
        query = "SELECT requested_by FROM approvals WHERE decided_by = 'fiona' AND used_at > 0"
        unapproved = self.passed - set(self.world.postgres.sql(query, self.world.store))
        self.counts.update(right_allows=-len(unapproved), wrong_allows=len(unapproved))
        self.wrong += [f"{requester} passed without a stored approval" for requester in unapproved]
        self.passed.clear()

    def wait_for_order(self):
        """Until the order that is under way has ended."""
        before = self.finished
        wait_until(lambda: self.finished > before or self.loop.done(), "an order to end")
        if self.loop.done():
            self.loop.result()

    def run(self, stopping):
        while not stopping.wait(0.05):
            number, began = next(self.orders), time.monotonic()
            order = Order(self.world, number, "approve" if number % 3 else "reject")
            answers = order.hold(self.pool) if number % 2 else order.retry()
            for verdict in self.judge(order, answers, began):
                self.counts[verdict] += 1
                if verdict == "right_allows":
                    self.passed.add(order.requester)
                if verdict.startswith("wrong"):
                    self.wrong.append(f"{order.requester}, to {order.decision}, got {answers}")
            self.finished += 1

    def judge(self, order, answers, began):
        passes_left = int(order.may_be_approved)
        is_excused = any(self.world.was_out(name, began) for name in ["postgres", "replica"])
        is_missing = order.decision == "approve" and "ok" not in answers
        for answer in answers:
            if answer == "ok":
                yield "right_allows" if passes_left > 0 else "wrong_allows"
                passes_left -= 1
            elif answer.startswith("ok"):
                yield "wrong_allows"
            elif answer in DECIDED and not is_missing:
                yield "right_denials"
            else:
                yield "refused_in_an_outage" if is_excused and answer in IN_AN_OUTAGE else "wrong_denials"


class Order:
    def __init__(self, world, number, decision):
        self.world, self.requester, self.decision = world, f"agent{number}", decision
        self.token = world.issuer.token(self.requester, key=world.key)
        self.approver = Person(world.approvals_address, world.approvers_issuer.token("fiona"))
        self.may_be_approved = False

    def send(self, path):
        parts = {"token": self.token, "body": {"amount": 500}, "headers": {"x-auth-user": "root"}}
        response = self.world.request("POST", path, **parts)
        if account := response.headers.get("x-upstream-saw"):
            return "ok" if f'["{self.requester}"]' in account else f"ok, as {account}"
        return response.error if response.text.startswith("{") else response.text

    def retry(self):
        first = self.send("/retry")
        if first != "approval_pending":
            return [first]
        self.decide()
        return [first, *race(RETRIES, lambda _: self.send("/retry"))]

    def hold(self, pool):
        held = pool.submit(self.send, "/hold")
        wait_until(lambda: held.done() or self.decide(), "a request to be held")
        return [held.result()]

    def decide(self):
        """Whether the API took a decision. One that it did not confirm may have been stored all the same."""
        listed = self.approver.call("GET", f"/v1/approvals?status=pending&requested_by={self.requester}")
        if listed.status != 200 or not (records := listed.json()["approvals"]):
            return False
        self.may_be_approved = self.decision == "approve"
        return self.approver.decide(records[0]["id"], self.decision).status == 200
