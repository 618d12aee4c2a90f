"""A scripted OpenID provider, and a visitor who signs in at it."""

import html
import re
import time
import uuid
from urllib.parse import parse_qsl, urlsplit

from .backend import Reply
from .identities import outcome
from .issuer import Issuer
from .wait import wait_until

PAGE = {"accept": "text/html", "sec-fetch-mode": "navigate"}
FILES = {"cookie": "c" * 32, "other": "o" * 32, "client": "client-secret", "revoked": ""}


class Provider(Issuer):
    """Its authorization code is the nonce, so that it needs no login page."""

    audience = "shop"

    def __init__(self):
        super().__init__("ES256")
        names = ["authorization", "token", "userinfo", "revocation"]
        self.discovery |= {f"{name}_endpoint": f"{self.url}/{name}" for name in names}
        self.reset()

    def reset(self):
        self.calls.clear()
        self.claims, self.members, self.failure, self.userinfo = {}, {}, None, {"sub": "alice"}

    def forms(self, path: str) -> list[dict]:
        return [dict(parse_qsl(call.body.decode())) for call in self.calls if call.path == path]

    def _answer(self, call):
        if call.path == "/token":
            nonce = dict(parse_qsl(call.body.decode())).get("code")
            tokens = {"access_token": "access", "token_type": "Bearer", "expires_in": 3600}
            tokens |= {
                "refresh_token": uuid.uuid4().hex,
                "id_token": self.token(**{"nonce": nonce} | self.claims),
            }
            return self.failure or Reply({k: v for k, v in (tokens | self.members).items() if v is not None})
        return {"/userinfo": Reply(self.userinfo), "/revocation": Reply()}.get(call.path) or super()._answer(
            call
        )


class Visitor:
    """Keeps cookies as a browser does."""

    def __init__(self, doorward, host="web", cookies=()):
        self.doorward, self.host, self.cookies = doorward, host, dict(cookies)

    def get(self, path="/", headers=(), **parts):
        line = "; ".join(f"{name}={value}" for name, value in self.cookies.items())
        answer = self.doorward.check(path, host=self.host, headers={"cookie": line} | dict(headers), **parts)
        for cookie in (answer.response_headers if answer.allowed else answer.headers).all("set-cookie"):
            assert len(cookie) <= 4096
            name, _, value = cookie.partition(";")[0].partition("=")
            self.cookies = {k: v for k, v in (self.cookies | {name: value}).items() if v}
        return answer

    def begin(self, path="/") -> dict:
        return query_of(self.get(path, PAGE))

    def finish(self, asked: dict, more=""):
        return self.get(f"/oauth2/callback?state={asked['state']}&code={asked['nonce']}{more}", PAGE)

    def sign_in(self, path="/"):
        return self.finish(self.begin(path))

    def who(self) -> str:
        return outcome(self.get())


def oidc(provider, **settings):
    client = {"issuer": provider.url, "client_id": "shop", "client_secret_file": "client"}
    return {"oidc": client | {"cookie_secret_files": ["cookie"]} | settings}


def wait_past_a_second():
    end = int(time.time()) + 1
    wait_until(lambda: time.time() > end)


def query_of(answer) -> dict:
    """The parameters of the URL to which an answer redirects."""
    return dict(parse_qsl(urlsplit(answer.headers["location"]).query))


def link_in(answer) -> str:
    [url] = re.findall(r'<a href="([^"]*)">', answer.text)
    return html.unescape(url)
