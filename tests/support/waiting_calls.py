"""Large MCP calls that wait inside Doorward, and the memory that it takes meanwhile."""

import json
from concurrent.futures import Future, ThreadPoolExecutor

from . import ext_proc
from .backend import Reply
from .check import CheckClient
from .doorward import Doorward
from .process import status_of
from .serving import HeldBackend

# With the message around them, just inside the limit of 64 levels.
DEPTH = 56
# Longer than any gate's `wait`, so that a call is held.
DEADLINE = 900
CONNECTIONS = 4
READS_ARGUMENTS = "mcp.arguments.rows.size() > 0"


def _list_of(item: str):
    return lambda size: "[" + ",".join([item] * max(size // (len(item) + 1), 1)) + "]"


def _many_keys(size: int) -> str:
    return "{" + ",".join(f'"{number:05x}":0' for number in range(size // 10)) + "}"


# Each makes JSON of about the given size.
SHAPES = {
    "small objects": _list_of('{"id":1000,"name":"abcdefghijklmn"}'),
    "a list of zeros": _list_of("0"),
    "nested lists": _list_of("[" * DEPTH + "]" * DEPTH),
    "nested objects": _list_of('{"a":' * DEPTH + "0" + "}" * DEPTH),
    "many keys": _many_keys,
    "one long string": lambda size: json.dumps("x" * size),
    "many escapes": lambda size: json.dumps('é\n"' * (size // 10)),
}


def tool_call(rows: str, number: int = 0) -> str:
    """A call of the tool `store`, with this JSON as its argument `rows`."""
    params = f'{{"name":"store","arguments":{{"batch":{number},"rows":{rows}}}}}'
    return f'{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}'


def peak_bytes(doorward: Doorward) -> int:
    return int(status_of(doorward.popen.pid, "VmHWM")) << 10


class SlowBackend(HeldBackend):
    """Its answer suits the protocols `webhook` and `opa` alike."""

    def __init__(self):
        super().__init__()
        self.settings["url"] += "/v1/data/allow"

    def _answer(self, call) -> Reply:
        return Reply(super()._answer(call).body | {"result": True})


class WaitingCalls:
    """Sends calls at once, over a few connections as Envoy's workers would."""

    def __init__(self, doorward: Doorward, protocol: str, path: str, token: str | None = None):
        self._doorward, self._protocol, self._path = doorward, protocol, path
        self._parts = {"method": "POST", "headers": {"content-type": "application/json"}, "token": token}
        self._clients = [CheckClient(doorward.grpc) for _ in range(CONNECTIONS)]
        self._threads = ThreadPoolExecutor(max_workers=256)
        self._calls: list[Future] = []

    def send(self, rows: str, count: int, count_waiting) -> None:
        """Returns once `count_waiting()` has every call so far. Fails if one was answered instead."""
        for _ in range(count):
            self._calls.append(self._threads.submit(self._refusal, rows, len(self._calls)))

        def answered() -> list:
            return [call.result() for call in self._calls if call.done()]

        self._doorward.wait_until(lambda: count_waiting() >= len(self._calls) or answered(), "waiting calls")
        if answers := answered():
            raise RuntimeError(f"{len(answers)} calls did not wait. The first got {answers[0] or 'through'}")

    def refusals(self) -> list[bytes]:
        """Waits for every answer."""
        return [call.result() for call in self._calls if call.result() is not None]

    def close(self) -> None:
        for client in self._clients:
            client.close()
        self._threads.shutdown()

    def _refusal(self, rows: str, number: int) -> bytes | None:
        client = self._clients[number % CONNECTIONS]
        parts = self._parts | {"body": tool_call(rows, number), "timeout": DEADLINE}
        if self._protocol == "ext_proc":
            return ext_proc.process(client.channel, self._path, **parts).refusal
        answer = client.check(self._path, raw=True, **parts)
        return None if answer.allowed else answer.body
