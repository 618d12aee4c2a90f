"""A server whose own certificate is the `ca_file`."""

import ssl
import subprocess

import pytest

from support.backend_policy import policy, traced
from support.certificates import Certificate
from support.programs import program
from support.wait import PATIENCE


def openssl(*arguments) -> None:
    subprocess.run([program("openssl"), *arguments], check=True, capture_output=True, timeout=PATIENCE)


def self_signed(lab, name: str, *flags: str) -> Certificate:
    files = Certificate(lab.folder / f"{name}.crt", lab.folder / f"{name}.key")
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", files.key_file]
    openssl("req", "-x509", *key, "-subj", "/CN=127.0.0.1", "-out", files.cert_file, *flags)
    return files


def failure(lab, served: Certificate, trusted: Certificate) -> str:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(served.cert_file, served.key_file)
    settings = {"url": lab.backend(tls=context).url, "tls": {"ca_file": trusted.cert_file}}
    answer, line = traced(lab.doorward(policy({"hook": settings})), "/hook")
    assert answer.allowed == (line["error_class"] == "")
    return line["error_class"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [(None, ""), ("IP:127.0.0.1", ""), ("DNS:other.example", "tls"), ("IP:127.0.0.2", "tls")],
)
def test_it_is_trusted_unless_it_names_another_server(lab, names, expected):
    certificate = self_signed(lab, "a", *(["-addext", f"subjectAltName={names}"] if names else []))
    assert failure(lab, certificate, certificate) == expected


def test_another_with_the_same_name_is_not(lab):
    assert failure(lab, self_signed(lab, "a"), self_signed(lab, "b")) == "tls"


def test_an_expired_one_is_not(lab):
    valid = self_signed(lab, "a")
    expired = Certificate(lab.folder / "expired.crt", valid.key_file)
    openssl(
        "x509", "-in", valid.cert_file, "-signkey", valid.key_file, "-days", "-1", "-out", expired.cert_file
    )
    assert failure(lab, expired, expired) == "tls"
