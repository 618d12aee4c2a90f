"""Every YAML example in the manual is a policy that loads, or lines from a file that other tests run."""

import re

import pytest
import yaml
from cryptography.hazmat.primitives import serialization

from support.issuer import Key
from support.programs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.name}:{page.read_text()[: block.start()].count(chr(10)) + 1}": block[1]
    for page in PAGES
    for block in re.finditer(r"^ *```ya?ml\n(.*?)^ *```", page.read_text(), re.DOTALL | re.MULTILINE)
}
ENVIRONMENT = {
    "DATABASE": "postgres://doorward@db.internal/doorward",
    "REDIS": "redis://redis.internal",
    "": "https://example.com",
}


@pytest.mark.parametrize("text", EXAMPLES.values(), ids=EXAMPLES)
def test_an_example_loads_or_is_from_a_shipped_file(lab, text):
    first, *rest = text.strip().splitlines()
    if not re.search(r"^version: 1", text, re.MULTILINE) or (ROOT / first.removeprefix("# ")).is_file():
        shipped = iter(line.strip() for line in (ROOT / first.removeprefix("# ")).read_text().splitlines())
        # `in` moves along the iterator, so the lines must also be in order.
        assert [
            line for line in map(str.strip, rest) if line not in ("", "# ...") and line not in shipped
        ] == []
        return
    policy = with_side_files(yaml.safe_load(text), lab, lab.authority())
    names = re.findall(r"\$\{(\w+)\}", text)
    env = {name: next(value for word, value in ENVIRONMENT.items() if word in name) for name in names}
    done = lab.cli("validate", "--config", lab.write("doorward.yaml", policy), env=env)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(": warning: ") == text.count("# draws a warning"), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    def is_broken(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or not anchor:
            return not target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        return anchor not in [
            re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
        ]

    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', prose)
    assert [link for link in links if is_broken(link)] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_manual_names_every_policy_key(lab):
    schema = yaml.safe_load(lab.cli("schema").stdout)
    # Only as code: many keys are also everyday words.
    code = re.findall(r"```.*?```|`[^`\n]*`", "".join(page.read_text() for page in PAGES), flags=re.DOTALL)
    keys = set(keys_in(schema))
    assert {"hosts", "jwks_url"} <= keys
    assert keys - set(re.findall(r"\w+", " ".join(code))) == set()


def keys_in(schema):
    if isinstance(schema, dict):
        yield from schema.get("properties", {})
        schema = list(schema.values())
    if isinstance(schema, list):
        for part in schema:
            yield from keys_in(part)


def with_side_files(value, lab, authority, key="", server=None):
    """The policy, with each file that it names replaced by one of the right kind."""
    server = server or authority.server()
    if isinstance(value, dict):
        return {name: with_side_files(member, lab, authority, name, server) for name, member in value.items()}
    if isinstance(value, list):
        return [with_side_files(item, lab, authority, key, server) for item in value]
    if key == "file":
        return lab.write(value, "[]" if value.endswith((".json", ".yaml")) else "")
    if not key.endswith(("_file", "_files")):
        return value
    if certificate := {
        "ca_file": authority.cert_file,
        "client_ca_file": authority.cert_file,
        "cert_file": server.cert_file,
        "key_file": server.key_file,
    }.get(key):
        return certificate
    signer = Key("ES256")
    pem = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    contents = {
        "jwks_file": {"keys": [signer.jwk]},
        "key_files": signer.private.private_bytes(*pem),
        "url_file": "https://hooks.example.com/a",
    }
    return lab.write(key, contents.get(key, "s" * 32 if "secret" in key or "token" in key else ""))
