"""Spans, as an OTLP receiver gets them."""

import signal
import socket

import pytest

from support import envoy_config
from support.backend import Reply
from support.collector import Collector
from support.gateways import Replica, start_gateway
from support.ports import free_address
from support.serving import policy

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
SAMPLED = {"traceparent": f"00-{TRACE}-{PARENT}-01", "tracestate": "vendor=a"}
PROTOCOLS = ["grpc", "http/protobuf"]


@pytest.fixture
def collector(lab):
    return lab.own(Collector())


def asking(backend) -> dict:
    return policy(host={"check": ["rules"]}, backends={"rules": {"url": backend.url, "timeout": "4s"}})


@pytest.mark.parametrize(
    ("name", "protocol"), [("envoy", "grpc"), ("envoy", "http/protobuf"), ("envoy-http", "grpc")]
)
def test_our_spans_arrive_under_the_trace_that_envoy_starts(lab, collector, name, protocol):
    def trace(config):
        resources = config["static_resources"]
        resources["clusters"].append(envoy_config.cluster("collector", collector.grpc, http2=True))
        tracer = {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "service_name": "envoy",
            "grpc_service": {"envoy_grpc": {"cluster_name": "collector"}},
        }
        manager = resources["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
        manager["tracing"] = {"provider": {"name": "envoy.tracers.opentelemetry", "typed_config": tracer}}
        eager = {"tracing.opentelemetry.min_flush_spans": 1}
        config["layered_runtime"] = {"layers": [{"name": "test", "static_layer": eager}]}

    backend = lab.backend()
    replica = Replica(lab, asking(backend), env=collector.environment(protocol))
    assert start_gateway(lab, name, replica, edit=trace).request().status == 200
    root = collector.wait_for(service="envoy", name="ingress")
    check = collector.wait_for(service="doorward", name="doorward.check")
    assert check.trace == root.trace
    assert collector.wait_for(service="envoy", id=check.parent).trace == root.trace
    assert {"doorward.host": "shop", "doorward.code": "ok"}.items() <= check.attributes.items()
    call = collector.wait_for(name="doorward.backend", parent=check.id)
    assert backend.calls[0].headers["traceparent"] == f"00-{root.trace}-{call.id}-01"


def test_without_an_exporter_the_trace_is_still_passed_to_backends(lab):
    backend = lab.backend()
    doorward = lab.doorward(asking(backend))
    assert doorward.check(headers=SAMPLED).allowed and doorward.check(headers={"traceparent": "junk"}).allowed
    passed, junk = backend.calls
    assert {name: passed.headers[name] for name in SAMPLED} == SAMPLED
    assert "traceparent" not in junk.headers


def test_standard_variables_apply_and_the_last_spans_are_sent_at_exit(lab, collector):
    env = collector.environment("http/protobuf") | {
        "OTEL_BSP_SCHEDULE_DELAY": "600000",
        "OTEL_SERVICE_NAME": "gate",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-key=abc",
    }
    doorward = lab.doorward(asking(lab.backend(Reply(status=500))), env=env)
    doorward.check(headers={"traceparent": f"00-{'1' * 32}-{PARENT}-00"})
    doorward.check(headers=SAMPLED)
    doorward.signal(signal.SIGINT)
    assert doorward.wait_for_exit() == 0
    assert collector.wait_for(service="gate", name="doorward.check", parent=PARENT).failed
    assert {span.trace for span in collector.spans} == {TRACE}
    assert (collector.http.calls[0].path, collector.http.calls[0].headers["x-key"]) == ("/v1/traces", "abc")


@pytest.mark.parametrize(
    ("env", "count"),
    [
        ({}, 1),
        ({"OTEL_EXPORTER_OTLP_COMPRESSION": "gzip"}, 1),
        ({"OTEL_SDK_DISABLED": "true"}, 0),
        ({"OTEL_TRACES_EXPORTER": "none"}, 0),
        ({"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0"}, 0),
    ],
)
def test_a_check_without_a_parent_is_traced_unless_a_variable_says_no(lab, collector, env, count):
    doorward = lab.doorward(policy(), env=collector.environment("grpc") | env)
    assert doorward.check().allowed
    if count:
        collector.wait_for(name="doorward.check", parent="")
    doorward.signal(signal.SIGINT)
    assert (doorward.wait_for_exit(), len(collector.spans)) == (0, count)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("state", ["closed", "silent"])
def test_a_dead_collector_harms_neither_checks_nor_the_exit(lab, protocol, state):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}" if state == "silent" else free_address()
        env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{address}",
            "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
            # Longer than a test waits, so that anything which waited for an export would fail it.
            "OTEL_EXPORTER_OTLP_TIMEOUT": "600000",
            "OTEL_BSP_SCHEDULE_DELAY": "1",
            "OTEL_BSP_MAX_QUEUE_SIZE": "8",
        }
        doorward = lab.doorward(policy(), env=env)
        assert all(doorward.check(headers=SAMPLED).allowed for _ in range(50))
        doorward.signal(signal.SIGINT)
        assert doorward.wait_for_exit() == 0
    assert doorward.logs("panic") == []


def test_spans_flow_again_when_the_collector_is_back(lab, collector):
    doorward = lab.doorward(policy(), env=collector.environment("http/protobuf"))
    working, collector.http.reply = collector.http.reply, Reply(status=503)
    doorward.check()
    collector.http.wait_for_calls()
    collector.http.reply = working
    doorward.check(headers=SAMPLED)
    assert collector.wait_for(trace=TRACE).name == "doorward.check"


@pytest.mark.parametrize(
    ("name", "value", "is_traced"),
    [
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", True),
        ("OTEL_TRACES_EXPORTER", "zipkin", True),
        ("OTEL_TRACES_EXPORTER", "console,OTLP", True),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "not a URL", False),
    ],
)
def test_a_standard_variable_that_cannot_be_honoured_draws_a_warning(lab, collector, name, value, is_traced):
    doorward = lab.doorward(policy(), env=collector.environment("http/protobuf") | {name: value})
    assert name in doorward.wait_for_log("tracing_setting_ignored")["why"]
    assert doorward.check(headers=SAMPLED).allowed
    if is_traced:
        assert collector.wait_for(trace=TRACE).name == "doorward.check"


def test_an_unknown_log_level_stops_the_start(lab):
    lab.write("doorward.yaml", {"version": 1} | policy())
    result = lab.cli(
        "serve", "--grpc", free_address(), "--admin", free_address(), env={"DOORWARD_LOG": "loud"}
    )
    assert (result.returncode, "DOORWARD_LOG" in result.stderr) == (1, True)
