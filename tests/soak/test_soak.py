import pytest

from soak.main import counts, soak, total, wrong_answers
from soak.policy import tenant_rule
from soak.world import ModuleWorld, World
from support.backend import Reply
from support.wait import wait_until

NEEDING_A_NEIGHBOUR = ["lookups", "cached backend", "direct backend", "rate limits", "gates"]


@pytest.mark.parametrize("world", [World, ModuleWorld], ids=["ext_authz", "module"])
def test_two_cycles_of_faults_give_no_wrong_answer_and_no_growth(lab, world):
    report = soak(world(lab, seed=1), seconds=0)
    assert report.problems == []
    assert [kind for kind, row in report.counts.items() if not row["right_denials"]] == []
    assert [kind for kind, row in report.counts.items() if not row["right_allows"]] == ["bad tokens"]
    assert all(report.counts[kind]["refused_in_an_outage"] for kind in NEEDING_A_NEIGHBOUR)


@pytest.mark.parametrize(
    ("truth", "lie", "verdict"),
    [
        (False, Reply({"allowed": True}), "wrong_allows"),
        (True, Reply({"allowed": False}), "wrong_denials"),
        (True, Reply(status=500), "wrong_denials"),
    ],
    ids=["an allow", "a denial", "a 503 outside an outage"],
)
def test_one_planted_wrong_answer_is_caught(lab, truth, lie, verdict):
    world, lies = World(lab, seed=1), iter([lie])
    told = []

    def lies_once(call):
        reply = tenant_rule(call)
        if reply.body["allowed"] == truth:
            told.append(reply := next(lies, reply))
        return reply

    world.services["direct"].reply = lies_once
    with world.under_traffic():
        wait_until(lambda: len(told) > 1, "the lie")
    assert {name: count for name, count in total(counts(world)).items() if "wrong" in name} == {verdict: 1}
    [example] = wrong_answers(world)
    assert "/direct" in example


def test_an_allow_without_the_neighbour_that_it_needs_is_caught(lab):
    # The backend is said to be down and is not, which looks like an old answer that is used again.
    world = World(lab, seed=1)
    with world.under_traffic(), world.outage("direct"), world.total_outage("direct"):
        wait_until(lambda: world.wait_for_traffic() or wrong_answers(world), "a wrong answer")
    assert [kind for kind, row in counts(world).items() if row["wrong_allows"]] == ["direct backend"]
