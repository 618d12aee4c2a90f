"""A call that waits takes a few times its size in memory, whatever the shape of its JSON."""

import pytest

from support.serving import policy
from support.waiting_calls import READS_ARGUMENTS, SHAPES, SlowBackend, WaitingCalls, peak_bytes

# 40 calls of 0.9 MB must stay under 256 MiB, which leaves 6.5 bytes of memory for each byte of a body.
# Smaller calls show the same ratio in less time. `benches/run --only waiting` sends the full ones.
MOST_GROWTH = 6.5
CALLS, SIZE = 40, 100_000


@pytest.mark.parametrize(
    ("shape", "protocol"),
    [("small objects", "ext_proc"), ("a list of zeros", "ext_authz"), ("many keys", "ext_authz")],
)
def test_calls_that_wait_on_a_webhook_take_a_few_times_their_size(lab, shape, protocol):
    webhook = lab.own(SlowBackend())
    route = {"path": "/mcp", "mcp": {"tools": {"store": {"require": READS_ARGUMENTS, "check": ["slow"]}}}}
    settings = policy(host={"routes": [route]}, backends={"slow": webhook.settings})
    # Each worker keeps some memory for itself, and their number would follow the machine.
    doorward = lab.doorward(settings, env={"TOKIO_WORKER_THREADS": "1"})
    calls, rows = lab.own(WaitingCalls(doorward, protocol, "/mcp")), SHAPES[shape](SIZE)

    # The first calls also pay for what is needed once: code, connections and buffers.
    calls.send(rows, 4, lambda: len(webhook.calls))
    before = peak_bytes(doorward)
    calls.send(rows, CALLS, lambda: len(webhook.calls))
    growth = (peak_bytes(doorward) - before) / (CALLS * SIZE)

    assert growth < MOST_GROWTH
    webhook.release()
    assert calls.refusals() == []
