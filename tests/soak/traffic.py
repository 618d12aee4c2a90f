"""Requests whose right answers are known, and the count of the answers that were not."""

import random
import threading
import time
from collections import Counter
from dataclasses import dataclass, field

from support.upstream import echoed
from support.wait import wait_until

from .world import BACKENDS

CLIENTS = 4
MAX_REQUESTS = 20_000_000


@dataclass
class Case:
    path: str
    token: str | None
    # `ok` or a reason code.
    right: str
    user: str | None = None
    headers: dict = field(default_factory=dict)
    # What must be out for a 503 to be right instead.
    needs: str | None = None


class Traffic:
    """Runs between `with` and its end."""

    def __init__(self, world, seed):
        self.world = world
        self.dice = [random.Random(f"{seed} {index}") for index in range(CLIENTS)]
        self.counts, self.wrong = Counter(), []
        self.tokens = {}
        self.sent = [0] * CLIENTS
        self.lock, self.stopping = threading.Lock(), threading.Event()
        world.wait_for_traffic = self.wait_for_each_client

    def __enter__(self):
        self.stopping.clear()
        self.threads = [
            threading.Thread(target=self.client, args=[index], daemon=True) for index in range(CLIENTS)
        ]
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        for thread in self.threads:
            thread.join()

    def wait_for_each_client(self):
        """Until every request under way now has been answered."""
        before = list(self.sent)
        wait_until(lambda: all(now > then for now, then in zip(self.sent, before, strict=True)), "traffic")

    def client(self, index):
        while not self.stopping.is_set() and sum(self.sent) < MAX_REQUESTS:
            case, began = self.case(self.dice[index]), time.monotonic()
            try:
                response = self.world.get(
                    case.path, token=case.token, headers=case.headers | {"x-auth-user": "root"}
                )
                verdict, seen = self.judge(case, response, began), f"{response.status} {response.text[:200]}"
            except Exception as error:
                verdict, seen = "wrong denials", repr(error)
            with self.lock:
                self.counts[verdict] += 1
                if verdict.startswith("wrong") and len(self.wrong) < 20:
                    self.wrong.append(f"{case.path} should give {case.right}, and gave {seen}")
            self.sent[index] += 1

    def judge(self, case, response, began):
        if response.status == 200:
            users = echoed(response).headers.all("x-auth-user")
            is_right = case.right == "ok" and users == ([case.user] if case.user else [])
            return "right allows" if is_right else "wrong allows"
        if response.error == case.right:
            return "right denials"
        is_excused = (
            response.status == 503 and case.needs and self.world.was_out(case.needs, began, time.monotonic())
        )
        return "refused in an outage" if is_excused else "wrong denials"

    def case(self, dice):
        issuer, choose = self.world.issuer, dice.choice
        number = dice.randrange(200)
        user, tenant, is_admin, can_write = f"user{number}", f"t{number % 3}", number % 2, number % 5
        claims = {
            "tenant": tenant,
            "groups": ["admins" if is_admin else "admins-old"],
            "scope": "write" if can_write else "read",
        }
        key = self.world.key
        # Mostly a token that the replicas have seen, so that the caches matter.
        known = self.tokens.get(number)
        if not known or known[0] is not key or dice.random() < 0.2:
            known = self.tokens[number] = key, issuer.token(user, key=key, **claims)
        token, backend, asked = known[1], choose(BACKENDS), f"t{dice.randrange(3)}"

        def unless(is_allowed, code):
            return "ok" if is_allowed else code

        def bad(**changed):
            return issuer.token(user, **{"key": key} | claims | changed)

        return choose(
            [
                lambda: Case("/orders", token, "ok", user),
                lambda: Case(
                    choose(["/admin/a", "//admin;x/"]), token, unless(is_admin, "policy_denied"), user
                ),
                lambda: Case("/write", token, unless(can_write, "insufficient_scope"), user),
                *[
                    lambda: Case(
                        f"/{backend}",
                        token,
                        unless(asked == tenant, "policy_denied"),
                        user,
                        {"x-tenant": asked},
                        backend,
                    )
                ]
                * 3,
                lambda: Case("/public/a", choose([None, "junk"]), "ok"),
                lambda: Case(choose(["/public/%2e%2e/admin", "/public/..;/admin"]), token, "bad_request"),
                lambda: Case("/orders", None, "missing_credentials"),
                lambda: Case(
                    "/orders",
                    choose([lambda: bad(ttl=-600), lambda: bad(aud="other"), lambda: token[:-8] + "A" * 8])(),
                    "invalid_credentials",
                ),
                lambda: Case(
                    "/orders", bad(key=choose(self.world.retired)), "invalid_credentials", needs="issuer"
                ),
            ]
        )()
