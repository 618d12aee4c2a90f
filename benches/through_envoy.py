"""Requests a second through one Envoy worker, with each kind of filter."""

import uuid
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import peers
import workload
from chart import Bar, Panel
from stand import LOAD_CORE, SERVER_CORE, Stand, Subject, print_table
from support import envoy_config
from support.check import HOST
from support.envoy_module import module_env, module_filter
from support.http_client import request
from support.ports import free_address

# Envoy answers itself, so that no upstream competes for the cores.
ROUTES = [{"match": {"prefix": "/"}, "direct_response": {"status": 200}}]
# As at the edge, where the client's address is known.
MANAGER = {"use_remote_address": True}


def run(stand: Stand) -> Panel:
    lab, token = stand.lab, workload.token()

    def sending(tokens: Iterable[str]) -> str:
        headers = (workload.HEADERS | {"authorization": f"Bearer {each}"} for each in tokens)
        return workload.messages_file(
            lab.folder, (workload.http1("GET", workload.PATH, each) for each in headers)
        )

    same = sending([token])
    filling, fresh = (
        sending(workload.token() for _ in range(stand.count(count))) for count in (5000, 10_000)
    )

    def envoy(
        name: str,
        *authorizers: Any,
        count: int = 10_000,
        tokens: str = same,
        refuses: bool = True,
        **options: Any,
    ) -> Subject:
        options |= {"routes": ROUTES, "connection_manager": MANAGER}
        server = stand.started_on(SERVER_CORE, lambda: lab.envoy(*authorizers, **options))
        if (server.get(workload.PATH, token=token[:-4]).status == 401) != refuses:
            raise SystemExit(f"{name} gave the wrong answer to a broken token")
        return Subject(
            name, server.address, server.popen.pid, [tokens], stand.count(count), generator="http1"
        )

    def module(name: str, policy: dict[str, Any], settings: dict[str, Any], **options: Any) -> Subject:
        path = lab.write(f"{uuid.uuid4()}.yaml", {"version": 1} | policy)
        filters = [module_filter({"config": str(path)} | settings)]
        return envoy(name, http_filters=filters, env=module_env(), **options)

    # Envoy is what limits the rate, so it has a core to itself.
    doorward = stand.doorward(workload.policy(), LOAD_CORE)
    answer = lab.write("answer", doorward.check(workload.PATH, token=token).message.SerializeToString())
    admin, small_cache = free_address(), workload.small_cache_policy(stand.scale)

    cached = envoy("jwt_authn with its cache", http_filters=[jwt_authn(jwt_cache_config={})], count=15_000)
    inside = module("Doorward's module", workload.policy(), {}, count=15_000)
    uncached = envoy("jwt_authn, a new token each time", http_filters=[jwt_authn()], tokens=fresh)
    inside_new = module(
        "Doorward's module, a new token each time", small_cache, {"admin": admin}, tokens=fresh
    )
    # It repeats Doorward's answer, because Envoy spends time on carrying an answer out.
    empty = envoy(
        "ext_authz to the empty server", stand.baseline("empty", LOAD_CORE, answer)[0], refuses=False
    )
    served = envoy("ext_authz to Doorward", doorward)
    proxy = envoy("ext_authz to oauth2-proxy", count=2000, **peers.oauth2_proxy(stand))
    subjects = [
        envoy("No filter", http_filters=[], refuses=False, count=15_000),
        cached,
        inside,
        module("Doorward's module, with metadata", workload.policy(), {"metadata": True}, count=15_000),
        uncached,
        inside_new,
        empty,
        served,
        proxy,
    ]
    # Envoy spends less on a request of a batch, so there a filter's cost is a larger share.
    headers = workload.HEADERS | {"authorization": f"Bearer {token}"}
    load = [
        f"--url=http://{HOST}{workload.PATH}",
        *(f"--header={name}={value}" for name, value in headers.items()),
    ]
    cached_h2, inside_h2 = (
        replace(each, name=f"{each.name}, over HTTP/2", load=load, generator="load", rounds=[])
        for each in (cached, inside)
    )
    stand.turn(replace(inside_new, load=[filling], requests=stand.count(5000)))
    stand.interleave([*subjects, cached_h2, inside_h2])
    workload.require_new_tokens(request(admin, "GET", "/metrics").text, stand.scale)

    heading = [
        "Through Envoy",
        "Requests a second",
        "× cached jwt_authn",
        "Envoy's CPU a request",
        "p50",
        "p99",
    ]
    print_table(heading, [row(subject, cached) for subject in subjects])
    for ours, theirs in [
        (inside_h2, cached_h2),
        (inside_new, uncached),
        (served, empty),
        (served, proxy),
        (inside, proxy),
    ]:
        print(f"- {ours.name}: {ours.ratio('rate', theirs):.2f}× the rate of {theirs.name}.")
    print()
    bars = [Bar(each.name, each.median("rate"), "Doorward" in each.name) for each in subjects]
    return Panel("Requests a second through one Envoy worker (more is better)", bars, "{:,.0f}")


def jwt_authn(**settings: Any) -> dict[str, Any]:
    keys = {"filename": str(workload.JWKS)}
    provider = {"issuer": workload.ISSUER, "audiences": [workload.AUDIENCE], "local_jwks": keys, **settings}
    rules = [{"match": {"prefix": "/"}, "requires": {"provider_name": "corp"}}]
    config = envoy_config.typed(
        "filters.http.jwt_authn.v3.JwtAuthentication", providers={"corp": provider}, rules=rules
    )
    return {"name": "envoy.filters.http.jwt_authn", "typed_config": config}


def row(subject: Subject, baseline: Subject) -> list[str]:
    return [
        subject.name,
        f"{subject.median('rate'):,.0f}",
        f"{subject.ratio('rate', baseline):.2f}",
        f"{subject.median('cpu_us'):.1f} µs",
        f"{subject.median('p50_us') / 1000:.1f} ms",
        f"{subject.median('p99_us') / 1000:.1f} ms",
    ]
