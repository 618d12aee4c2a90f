"""A Doorward with gated routes and an inbox, and ways to fill that inbox."""

import base64
import secrets

import bcrypt
from playwright.sync_api import Locator, Page

from .check import HOST
from .http_client import Response, request
from .lab import Lab
from .ports import free_address

PASSWORD = "a-password-for-tests"


def basic(user: str) -> dict:
    return {"authorization": "Basic " + base64.b64encode(f"{user}:{PASSWORD}".encode()).decode()}


class Inbox:
    """alice and bob may decide; carol may sign in but not decide. With `oidc`, they sign in at a provider.

    `tenants` gives each person's tenant there, and has the gates take theirs from the agent's `org`.
    """

    def __init__(self, lab: Lab, *, oidc: bool = False, tenants: dict[str, str] | None = None):
        self.address = free_address()
        self.url = f"http://{self.address}"
        self.issuer = lab.issuer("ES256")
        hashed = bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode()
        files = {"staff": "".join(f"{user}:{hashed}\n" for user in ("alice", "bob", "carol"))}
        staff = {"basic": {"htpasswd_file": "staff"}}
        if oidc:
            users = {name: {"org": org} for name, org in (tenants or {}).items()}
            self.provider = lab.openid_provider(redirect_uris=[f"{self.url}/oauth2/callback"], users=users)
            files = {"client-secret": self.provider.client_secret, "cookie-secret": secrets.token_hex(32)}
            client = {"client_id": self.provider.client_id, "client_secret_file": "client-secret"}
            staff = {"oidc": {"issuer": self.provider.url, "cookie_secret_files": "cookie-secret", **client}}
        routes = [
            _route("refunds", "shop.refund", mode="retry"),
            _route("messages", "slack.post", mode="retry"),
            _route("brief", "shop.brief", mode="retry", wait="1s"),
            _route("held", "shop.held", mode="hold"),
            _route("payouts", "shop.payout", approvers={"rule": 'identity.subject != "carol"', "count": 2}),
        ]
        policy = {
            "listen": {"approvals": self.address},
            "authenticators": {"agents": self.issuer.authenticator(), "staff": staff},
            "approvals": {"authenticate": "staff", "max_pending_per_requester": 200},
            "hosts": [{"name": "shop", "domains": [HOST], "authenticate": "agents", "routes": routes}],
        }
        if tenants:
            policy["approvals"]["tenant"] = "claims.org"
            for route in routes:
                route["approve"]["tenant"] = "claims.org"
        self.doorward = lab.doorward(policy, files=files)
        self.doorward.wait_for_port(self.address)

    def check(self, summary: str, payload="{}", *, path="/refunds", by="agent", session="run-7"):
        """`payload` is JSON text or a dict. The summary and session travel as claims."""
        token = self.issuer.token(by, summary=summary, session=session)
        headers = {"content-type": "application/json"}
        return self.doorward.check(path, method="POST", token=token, headers=headers, body=payload)

    def ask(self, summary: str, payload="{}", **options) -> str:
        """Opens a pending record, and gives its id."""
        refusal = self.check(summary, payload, **options).json()
        assert refusal["error"] == "approval_pending", refusal
        return refusal["approval_id"]

    def api(self, method: str, path: str, **options) -> Response:
        return request(self.address, method, path, headers=basic("bob"), **options)

    def record(self, approval_id: str) -> dict:
        return self.api("GET", f"/v1/approvals/{approval_id}").json()

    def decide(self, approval_id: str, decision: str, note: str = "") -> None:
        """As bob, somewhere else."""
        body = {"decision": decision, "note": note}
        assert self.api("POST", f"/v1/approvals/{approval_id}/decision", body=body).status == 200

    def open(self, page: Page, path: str = "/", user: str = "alice") -> None:
        """Answers the browser's password prompt, after which it sends the password unasked."""
        page.goto(f"http://{user}:{PASSWORD}@{self.address}/v1/me")
        page.goto(self.url + path)


def card(page: Page, summary: str) -> Locator:
    return page.get_by_role("article", name=summary, exact=True)


def button(scope: Page | Locator, name: str) -> Locator:
    return scope.get_by_role("button", name=name, exact=True)


def _route(name: str, kind: str, **settings) -> dict:
    gate = {
        "kind": kind,
        "summary": "claims.summary",
        "session": "claims.session",
        "approvers": 'identity.subject != "carol"',
        "wait": "10m",
    }
    return {"name": name, "path": f"/{name}", "body": {}, "approve": gate | settings}
