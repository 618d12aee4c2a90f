"""A model of Istio 1.32, after policyattachment.go, listener_builder.go and pilot/pkg/security/authz."""

from dataclasses import dataclass

from . import envoy_config
from .control_planes import of_kind, resolve, spec_of
from .envoy import Envoy
from .envoy_config import ext_authz, typed
from .ports import free_address, split

ROOT_NAMESPACE = "istio-system"
GATEWAY_NAME = "gateway.networking.k8s.io/gateway-name"
_MANAGER = "envoy.filters.network.http_connection_manager"
_STAT_PREFIX = "istio_ext_authz_"


@dataclass
class Proxy:
    """A pod with an Envoy."""

    namespace: str
    labels: dict
    # Of a waypoint: the Service that it serves.
    service: str | None = None


def helm_gateway(release: str, namespace: str) -> Proxy:
    return Proxy(namespace, {"app": release, "istio": release.removeprefix("istio-")})


INGRESS = helm_gateway("istio-ingressgateway", ROOT_NAMESPACE)


def start(
    lab, resources, ports, proxy=INGRESS, *, port: int = 8080, is_tcp: bool = False, **manager
) -> Envoy:
    """`port` is the listener's in the pod. `manager` overrides settings of the connection manager."""
    address, layer = free_address(), "network" if is_tcp else "http"
    policies = [each["spec"] for each in of_kind(resources, "AuthorizationPolicy") if _attaches(each, proxy)]
    custom = [policy for policy in policies if policy["action"] == "CUSTOM"]
    # Envoy sees the port that it really listens on.
    checks = _custom(resources, custom, layer, {str(port): split(address)[1]}) if custom else []
    if is_tcp:
        proxied = typed("filters.network.tcp_proxy.v3.TcpProxy", stat_prefix="tcp", cluster="upstream")
        filters = [*checks, {"name": "envoy.filters.network.tcp_proxy", "typed_config": proxied}]
    else:
        settings = {
            "use_remote_address": proxy.service is None,
            "normalize_path": True,
            "proxy_100_continue": True,
            "upgrade_configs": [{"upgrade_type": "websocket"}],
        }
        filters = [envoy_config.connection_manager(checks, [envoy_config.route()], **settings | manager)]
        filters[0]["name"] = _MANAGER
        filters[0]["typed_config"]["http_filters"][-1]["name"] = "envoy.filters.http.router"
    listener = {"address": envoy_config.socket_address(address), "filter_chains": [{"filters": filters}]}
    for each in of_kind(resources, "EnvoyFilter"):
        if _attaches(each, proxy):
            for patch in each["spec"]["configPatches"]:
                _patch(listener, **patch)

    unlimited = {"thresholds": [{"max_requests": 2**32 - 1, "max_pending_requests": 2**32 - 1}]}
    name, doorward = (
        _cluster("doorward.doorward.svc.cluster.local", 9191),
        resolve(ports, "doorward", "doorward", 9191),
    )
    clusters = [
        envoy_config.cluster("upstream", lab.upstream.address),
        envoy_config.cluster(name, doorward, http2=True, circuit_breakers=unlimited),
    ]
    return lab.envoy(
        address=address, bootstrap={"static_resources": {"listeners": [listener], "clusters": clusters}}
    )


def ztunnel_admits(resources: list[dict], pod: Proxy, principal: str | None) -> bool:
    """It drops CUSTOM policies, and admits everyone to a pod that no ALLOW policy selects."""
    policies = [each["spec"] for each in of_kind(resources, "AuthorizationPolicy") if _attaches(each, pod)]
    rules = [rule for policy in policies if policy["action"] == "ALLOW" for rule in policy["rules"]]
    sources = [each["source"] for rule in rules for each in rule["from"]]
    return not rules or any(principal in source["principals"] for source in sources)


def _attaches(resource: dict, proxy: Proxy) -> bool:
    namespace, spec = resource["metadata"]["namespace"], resource["spec"]
    if "targetRefs" not in spec:
        labels = spec.get("selector", {}).get("matchLabels") or spec.get("workloadSelector", {}).get(
            "labels", {}
        )
        is_in_reach = namespace in (proxy.namespace, ROOT_NAMESPACE) and proxy.service is None
        return is_in_reach and labels.items() <= proxy.labels.items()
    targets = [
        {"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": proxy.labels.get(GATEWAY_NAME)},
        {"group": "", "kind": "Service", "name": proxy.service},
    ]
    return namespace == proxy.namespace and any(target in targets for target in spec["targetRefs"])


def _custom(resources: list[dict], policies: list[dict], layer: str, moved: dict[str, int]) -> list[dict]:
    """An RBAC filter that only notes which rule matched, and a check that runs if one did."""
    [name] = {policy["provider"]["name"] for policy in policies}
    providers = spec_of(resources, "IstioOperator")["meshConfig"]["extensionProviders"]
    [provider] = [each["envoyExtAuthzGrpc"] for each in providers if each["name"] == name]
    rules = {
        f"istio-ext-authz-{name}-{index}": {
            "permissions": [_permission(moved, **rule)],
            "principals": [{"any": True}],
        }
        for index, rule in enumerate(rule for policy in policies for rule in policy["rules"])
    }
    rbac = typed(
        f"filters.{layer}.rbac.v3.RBAC",
        shadow_rules={"action": "DENY", "policies": rules},
        shadow_rules_stat_prefix=_STAT_PREFIX,
        **{"stat_prefix": "tcp."} if layer == "network" else {},
    )
    check = _provider(layer, **provider)
    check["typed_config"]["filter_enabled_metadata"] = {
        "filter": f"envoy.filters.{layer}.rbac",
        "path": [{"key": f"{_STAT_PREFIX}shadow_effective_policy_id"}],
        "value": {"string_match": {"prefix": f"istio-ext-authz-{name}"}},
    }
    return [{"name": f"envoy.filters.{layer}.rbac", "typed_config": rbac}, check]


def _permission(moved: dict[str, int], to=None) -> dict:
    def operation(notPorts):
        listed = [{"destination_port": moved.get(port, int(port))} for port in notPorts]
        return {"not_rule": {"or_rules": {"rules": listed}}}

    return {"or_rules": {"rules": [operation(**each["operation"]) for each in to]}} if to else {"any": True}


def _provider(
    layer, service, port, timeout="600s", failOpen=False, statusOnError="403", includeRequestBodyInCheck=None
) -> dict:
    assert isinstance(statusOnError, str)
    target = {"cluster_name": _cluster(service, port), "authority": service}
    common = {"grpc_service": {"envoy_grpc": target, "timeout": timeout}, "failure_mode_allow": failOpen}
    if layer == "network":
        kind = "filters.network.ext_authz.v3.ExtAuthz"
        config = typed(kind, stat_prefix="tcp.", transport_api_version="V3", **common)
        return {"name": "envoy.filters.network.ext_authz", "typed_config": config}
    # Envoy reads the camel-case names of the body's settings too.
    return ext_authz(
        **common, status_on_error={"code": int(statusOnError)}, with_request_body=includeRequestBodyInCheck
    )


def _cluster(service: str, port: int) -> str:
    return f"outbound|{port}||{service}"


def _patch(listener: dict, applyTo: str, match: dict, patch: dict) -> None:
    assert match["context"] == "GATEWAY"
    if (applyTo, patch["operation"]) == ("LISTENER", "MERGE"):
        listener |= patch["value"]
        return
    assert patch["operation"] == "INSERT_BEFORE"
    filters, wanted = listener["filter_chains"][0]["filters"], match["listener"]["filterChain"]["filter"]
    for network in [each for each in filters if each["name"] == wanted["name"]]:
        chain, name = {
            "NETWORK_FILTER": (filters, wanted["name"]),
            "HTTP_FILTER": (network["typed_config"]["http_filters"], wanted.get("subFilter", {}).get("name")),
        }[applyTo]
        chain.insert([each["name"] for each in chain].index(name), patch["value"])
