"""A model of Emissary 4, after irauth.py, irambassador.py, irhttpmapping.py and v3httpfilter.py."""

from . import envoy_config
from .control_planes import of_kind, resolve, spec_of
from .envoy import Envoy
from .envoy_config import ext_authz, typed

DIAGNOSTICS = "127.0.0.1:8877"
_SENDS = ["authorization", "cookie", "from", "proxy-authorization", "user-agent"]
_SENDS += ["x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"]
_COPIES = ["authorization", "location", "proxy-authenticate", "set-cookie", "www-authenticate"]
_OWN_PATHS = ["/ambassador/v0/check_alive", "/ambassador/v0/check_ready", "/ambassador/v0/"]


def mapping(prefix: str = "/", service: str = "shop:3000", **spec) -> dict:
    return {"kind": "Mapping", "spec": {"hostname": "*", "prefix": prefix, "service": service} | spec}


def start(lab, resources: list[dict], ports: dict[int, str], services: dict[str, str] | None = None) -> Envoy:
    """A Mapping's service is the lab's upstream, unless `services` gives its address."""
    check, cluster = _auth_service(ports, **spec_of(resources, "AuthService"))
    filters, defaults = [check], {}
    for module in of_kind(resources, "Module"):
        assert module["metadata"]["name"] == "ambassador"
        script, defaults = _module(**module["spec"]["config"])
        filters.insert(0, script)

    own = [mapping(path, DIAGNOSTICS, rewrite=path) for path in _OWN_PATHS]
    mappings = sorted(
        (each["spec"] for each in own + of_kind(resources, "Mapping")), key=_weight, reverse=True
    )
    addresses = {each["service"]: lab.upstream.address for each in mappings} | (services or {})
    return lab.envoy(
        http_filters=filters,
        routes=[_route(**defaults | each) for each in mappings],
        clusters=[cluster, *(envoy_config.cluster(_named(name), at) for name, at in addresses.items())],
        connection_manager={"use_remote_address": True, "normalize_path": True},
    )


def _module(lua_scripts, defaults) -> tuple[dict, dict]:
    script = typed("filters.http.lua.v3.Lua", inline_code=lua_scripts)
    # Few of a Mapping's keys take a default.
    assert defaults["httpmapping"].keys() <= {"remove_request_headers", "remove_response_headers"}
    return {"name": "envoy.filters.http.lua", "typed_config": script}, defaults["httpmapping"]


def _weight(spec: dict) -> tuple:
    return spec.get("precedence", 0), len(spec["prefix"]), len(spec.get("headers", {}))


def _route(
    hostname,
    prefix,
    service,
    rewrite="/",
    prefix_exact=False,
    precedence=0,
    headers=None,
    bypass_auth=False,
    remove_request_headers=(),
) -> dict:
    wanted = (headers or {}) | ({} if hostname == "*" else {":authority": hostname})
    matchers = [{"name": name, "string_match": {"exact": value}} for name, value in wanted.items()]
    route = {
        "match": {"path" if prefix_exact else "prefix": prefix, "headers": matchers},
        "route": {"cluster": _named(service), "prefix_rewrite": rewrite},
        "request_headers_to_remove": list(remove_request_headers),
    }
    if bypass_auth:
        off = typed("filters.http.ext_authz.v3.ExtAuthzPerRoute", disabled=True)
        route["typed_per_filter_config"] = {"envoy.filters.http.ext_authz": off}
    return route


def _auth_service(
    ports,
    auth_service,
    proto="http",
    protocol_version="v2",
    timeout_ms=5000,
    include_body=None,
    failure_mode_allow=False,
    status_on_error=None,
    circuit_breakers=(),
    allowed_request_headers=(),
    allowed_authorization_headers=(),
) -> tuple[dict, dict]:
    """The filter and its cluster."""
    host, port = auth_service.split(":")
    name, timeout = _named(f"extauth_{auth_service}"), f"{timeout_ms / 1000:.3f}s"
    if proto == "grpc":
        assert protocol_version == "v3"
        # Emissary sets no authority, so the cluster's name is sent as one.
        service = {"grpc_service": {"envoy_grpc": {"cluster_name": name}, "timeout": timeout}}
    else:
        copied = _exactly(*_COPIES, *allowed_authorization_headers)
        http = {
            "server_uri": {"uri": "http://", "cluster": name, "timeout": timeout},
            "authorization_request": {"allowed_headers": _exactly(*_SENDS, *allowed_request_headers)},
            "authorization_response": {"allowed_upstream_headers": copied, "allowed_client_headers": copied},
        }
        service = {"http_service": http}
    body = include_body and {
        "max_request_bytes": include_body["max_bytes"],
        "allow_partial_message": include_body["allow_partial"],
    }
    check = ext_authz(
        **service,
        clear_route_cache=True,
        failure_mode_allow=failure_mode_allow,
        status_on_error=status_on_error,
        with_request_body=body,
    )
    address = resolve(ports, *host.split("."), int(port), proto)
    limits = {"thresholds": list(circuit_breakers)}
    return check, envoy_config.cluster(name, address, http2=proto == "grpc", circuit_breakers=limits)


def _named(service: str) -> str:
    return "cluster_" + service.replace(".", "_").replace(":", "_")


def _exactly(*names: str) -> dict:
    return {"patterns": [{"exact": name, "ignore_case": True} for name in names]}
