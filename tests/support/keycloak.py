"""A real Keycloak. It takes long to start, so a run has one, and tests make realms in it."""

import time
import uuid
from pathlib import Path

import httpx

from .http_client import is_ok
from .ports import free_address, split
from .process import Process
from .programs import TOOLS, install
from .wait import PATIENCE

START_SECONDS = 280
PASSWORD = "a-password-for-tests"


class Keycloak(Process):
    """Its only names are `localhost` and those in `names`, all on loopback."""

    def __init__(self, folder: Path, names: list[str]):
        install("keycloak")
        self.address = free_address()
        self.url = f"http://{self.address}"
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)
        self._admin_token, self._admin_token_ends = "", 0.0
        (folder / "hosts").write_text(f"127.0.0.1 localhost {' '.join(names)}\n")
        java = [
            "-Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -Djava.net.preferIPv4Stack=true",
            f"-Djdk.net.hosts.file={folder}/hosts",
            f"-Dquarkus.transaction-manager.object-store.directory={folder}",
        ]
        env = {"KC_BOOTSTRAP_ADMIN_USERNAME": "admin", "KC_BOOTSTRAP_ADMIN_PASSWORD": PASSWORD}
        flags = ["--http-enabled=true", "--http-host=127.0.0.1", f"--http-port={split(self.address)[1]}"]
        flags += ["--hostname-strict=false", "--cache=local"]
        command = [TOOLS / "keycloak/bin/kc.sh", "start", "--optimized", *flags]
        super().__init__(command, folder, env=env | {"JAVA_OPTS": " ".join(java)})

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: is_ok(self.address, "/realms/master"), "readiness", START_SECONDS)

    def realm(self, users: dict[str, list[str]], clients: list[dict], **settings) -> "Realm":
        """`users` maps each name to its realm roles. All that is not given is Keycloak's default."""
        name = f"shop-{uuid.uuid4().hex[:8]}"
        people = [
            {
                "username": user,
                "enabled": True,
                "email": f"{user}@example.com",
                "firstName": user,
                "lastName": "Test",
                "credentials": [{"type": "password", "value": PASSWORD}],
                "realmRoles": [f"default-roles-{name}", *roles],
            }
            for user, roles in users.items()
        ]
        roles = {"realm": [{"name": role} for role in {role for roles in users.values() for role in roles}]}
        realm = {"realm": name, "enabled": True, "users": people, "roles": roles, "clients": clients}
        self.admin("POST", "", realm | settings)
        return Realm(self, name)

    def admin(self, method: str, path: str, body=None):
        if time.monotonic() > self._admin_token_ends:
            form = {
                "grant_type": "password",
                "client_id": "admin-cli",
                "username": "admin",
                "password": PASSWORD,
            }
            reply = self.http.post("/realms/master/protocol/openid-connect/token", data=form)
            self._admin_token, self._admin_token_ends = reply.json()["access_token"], time.monotonic() + 20
        headers = {"authorization": f"Bearer {self._admin_token}"}
        response = self.http.request(method, f"/admin/realms{path}", json=body, headers=headers)
        assert response.is_success, response.text
        # A token does not reach a realm that is younger than it.
        if not path:
            self._admin_token_ends = 0
        return response.json() if response.content else None

    def close(self) -> None:
        self.http.close()
        super().close()


class Realm:
    def __init__(self, keycloak: Keycloak, name: str):
        self.keycloak, self.name = keycloak, name
        self.issuer = f"{keycloak.url}/realms/{name}"
        self.token_url = f"{self.issuer}/protocol/openid-connect/token"

    def admin(self, method: str, path: str = "", body=None):
        return self.keycloak.admin(method, f"/{self.name}{path}", body)

    def tokens(self, client_id: str, user: str | None = None, headers=None) -> dict:
        """A user's, by password, or else those of the client's service account."""
        form = {"grant_type": "password", "username": user, "password": PASSWORD, "scope": "openid"}
        form = form if user else {"grant_type": "client_credentials"}
        client = (client_id, secret_of(client_id))
        response = self.keycloak.http.post(self.token_url, data=form, auth=client, headers=headers)
        assert response.is_success, response.text
        return response.json()

    def user_id(self, user: str) -> str:
        return self.admin("GET", f"/users?exact=true&username={user}")[0]["id"]

    def events(self, kind: str) -> int:
        """How many of a kind, such as REFRESH_TOKEN, the realm has recorded."""
        return len(self.admin("GET", f"/events?type={kind}&max=1000"))

    def rotate_keys(self) -> None:
        """A new key signs from now on, and the old ones stay published."""
        key = {
            "name": uuid.uuid4().hex,
            "providerId": "rsa-generated",
            "config": {"priority": [str(int(time.time()))]},
        }
        self.admin("POST", "/components", key | {"providerType": "org.keycloak.keys.KeyProvider"})

    @staticmethod
    def sign_in(page, user: str) -> None:
        """Fills in the login page that a browser was sent to."""
        page.fill("#username", user)
        page.fill("#password", PASSWORD)
        page.click("#kc-login")


def secret_of(client_id: str) -> str:
    return f"the-secret-of-{client_id}"


def client(client_id: str, *, audience: str | None = None, **settings) -> dict:
    """A confidential client. With `audience`, it has an Audience mapper for that client."""
    config = {
        "included.client.audience": audience,
        "access.token.claim": "true",
        "introspection.token.claim": "true",
    }
    mapper = {"name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper"}
    mappers = [mapper | {"config": config}] if audience else []
    return {"clientId": client_id, "secret": secret_of(client_id), "protocolMappers": mappers} | settings
