"""A real nginx, set up as ingress-nginx sets it up for the shipped Ingress.

The model follows the controller's `nginx.tmpl` and `buildAuthResponseHeaders`, at their defaults.
"""

import tempfile
from pathlib import Path

import yaml

from .gateways import DEPLOY, Gateway, run_nginx
from .lab import Lab
from .ports import free_address

INGRESS = yaml.safe_load((DEPLOY / "ingress-nginx/ingress.yaml").read_text())
ANNOTATIONS = {name.partition("/")[2]: value for name, value in INGRESS["metadata"]["annotations"].items()}
SERVICE = "doorward.doorward.svc.cluster.local:9194"
# The check has all the client's headers, and these in place of the client's own.
CHECK_HEADERS = {
    "Content-Length": "",
    "X-Forwarded-Proto": "",
    "X-Request-ID": "$request_id",
    "Host": SERVICE.partition(":")[0],
    "X-Original-URL": "$scheme://$http_host$request_uri",
    "X-Original-Method": "$request_method",
    "X-Sent-From": "nginx-ingress-controller",
    "X-Real-IP": "$remote_addr",
    "X-Forwarded-For": "$remote_addr",
    "X-Auth-Request-Redirect": "$request_uri",
}


def start_ingress(lab: Lab, forward_auth: str, auth_url: str = ANNOTATIONS["auth-url"]) -> Gateway:
    folder, address = Path(tempfile.mkdtemp(prefix="ingress-", dir=lab.folder)), free_address()
    described = "".join(f'proxy_set_header {name} "{value}";' for name, value in CHECK_HEADERS.items())
    replaced = "".join(
        f"auth_request_set $answer{n} $upstream_http_{name.replace('-', '_')};"
        f"proxy_set_header {name} $answer{n};"
        for n, name in enumerate(ANNOTATIONS["auth-response-headers"].split(","))
    )
    (folder / "site.conf").write_text(f"""
        server {{ listen {address} default_server; return 404; }}
        server {{
            listen {address};
            server_name {INGRESS["spec"]["rules"][0]["host"]};
            location = /_external-auth {{
                internal;
                proxy_pass_request_body off;
                proxy_http_version 1.1;
                {described}
                set $target {auth_url.replace(SERVICE, forward_auth)};
                proxy_pass $target;
            }}
            location / {{
                auth_request /_external-auth;
                {replaced}
                proxy_set_header Host $http_host;
                proxy_pass http://{lab.upstream.address};
            }}
        }}
    """)
    return Gateway("ingress-nginx", address, run_nginx(lab, folder, address))
