"""A platform that gives domains to namespaces, and the resources that they keep."""

import itertools
import uuid

import jwt

from .cluster import Cluster, access_policy, secret
from .identities import WHO
from .wait import wait_until

_numbers = itertools.count()


class Team:
    """A namespace that is given `*.NAME.test`."""

    def __init__(self, cluster: Cluster, **grant):
        self.cluster, self.name = cluster, cluster.team()
        self.grant = {"domains": [f"*.{self.name}.test"]} | grant

    def app(self, name: str | None = None) -> "App":
        # The number orders those that are made within one second.
        return App(self, name or f"app{next(_numbers):05}")


class App:
    """One AccessPolicy with one host, both of this name."""

    def __init__(self, team: Team, name: str):
        self.cluster, self.namespace, self.name = team.cluster, team.name, name
        self.domain = f"{name}.{team.name}.test"

    def resource(self, definitions: dict | None = None, **keys) -> dict:
        host = {"name": self.name, "domains": [self.domain], "authenticate": ["anonymous"], "headers": WHO}
        return access_policy(self.namespace, self.name, host | keys, **definitions or {})

    def apply(self, definitions: dict | None = None, *, reason: str | None = "Accepted", **keys) -> str:
        """Gives the condition's message. With no `reason`, it does not wait for one."""
        resource = self.cluster.apply(self.resource(definitions, **keys))
        return self.cluster.condition(resource, reason)["message"] if reason else ""

    def delete(self) -> None:
        self.cluster.delete(self.resource())

    def secret(self, **texts: str) -> dict:
        """Applies a readable Secret of this name."""
        return self.cluster.apply(secret(self.namespace, self.name, **texts))


class SharedKey:
    """A secret that signs tokens."""

    def __init__(self):
        self.text = uuid.uuid4().hex * 2

    def token(self, sub: str = "alice", **claims) -> str:
        return jwt.encode(
            {"iss": "team", "aud": "app", "sub": sub, "exp": 2**33} | claims, self.text, "HS256"
        )


def signed_by(reference: str, name: str = "own") -> dict:
    """The definitions of a resource that trusts the `SharedKey` in this Secret."""
    return {
        "authenticators": {name: {"jwt": {"issuer": "team", "audience": "app", "secret_file": reference}}}
    }


def platform(*teams: Team, **top) -> dict:
    """Its own host lets anyone in anywhere, so a domain that fell to it would show."""
    return {
        "hosts": [{"name": "wide", "domains": ["*"], "authenticate": ["anonymous"]}],
        "kubernetes": {"namespaces": {team.name: team.grant for team in teams}},
    } | top


def wait_for_status(envoys, status: int, host: str, path: str = "/", **options) -> None:
    for envoy in envoys:
        wait_until(lambda envoy=envoy: envoy.get(path, host=host, **options).status == status, f"a {status}")
