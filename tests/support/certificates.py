"""A throw-away certificate authority."""

import ipaddress
import ssl
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID


@dataclass
class Certificate:
    cert_file: Path
    key_file: Path


class Authority:
    def __init__(self, folder: Path):
        self._folder = Path(tempfile.mkdtemp(prefix="ca-", dir=folder))
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(self._folder.name)
        usage = x509.KeyUsage(*[False] * 5, True, True, False, False)  # signs certificates and CRLs
        extensions = [x509.BasicConstraints(ca=True, path_length=None), usage]
        self.cert_file = self._write(self._name, self._key, extensions, days=1).cert_file

    def server(self, *names: str, days: float = 1) -> Certificate:
        """For loopback unless names are given. Negative `days` make an expired one."""
        return self._issue(names or ("localhost", "127.0.0.1"), ExtendedKeyUsageOID.SERVER_AUTH, days)

    def client(self, *names: str, days: float = 1, subject: x509.Name | None = None) -> Certificate:
        """A name is a DNS name, an address, or a URI such as spiffe://test/ns/shop/sa/web."""
        return self._issue(names or ("client",), ExtendedKeyUsageOID.CLIENT_AUTH, days, subject)

    def server_context(self, certificate: Certificate | None = None, *, mutual=False) -> ssl.SSLContext:
        certificate = certificate or self.server()
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.cert_file)
        context.load_cert_chain(certificate.cert_file, certificate.key_file)
        context.verify_mode = ssl.CERT_REQUIRED if mutual else ssl.CERT_NONE
        return context

    def client_context(self, certificate: Certificate | None = None) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.cert_file)
        if certificate:
            context.load_cert_chain(certificate.cert_file, certificate.key_file)
        return context

    def _issue(self, names, purpose, days: float, subject: x509.Name | None = None) -> Certificate:
        extensions = [
            x509.SubjectAlternativeName(map(_alternative_name, names)),
            x509.ExtendedKeyUsage([purpose]),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ]
        subject = subject or _name(names[0][:64])
        return self._write(subject, ec.generate_private_key(ec.SECP256R1()), extensions, days)

    def _write(self, subject: x509.Name, key, extensions: list, days: float) -> Certificate:
        expiry = datetime.now(UTC) + timedelta(days)
        serial = x509.random_serial_number()
        start = min(expiry, datetime.now(UTC)) - timedelta(1)
        builder = x509.CertificateBuilder(self._name, subject, key.public_key(), serial, start, expiry)
        for extension in [*extensions, x509.SubjectKeyIdentifier.from_public_key(key.public_key())]:
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        files = Certificate(self._folder / f"{serial:x}.crt", self._folder / f"{serial:x}.key")
        files.cert_file.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM))
        files.key_file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        return files


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_name(name: str) -> x509.GeneralName:
    if "://" in name:
        return x509.UniformResourceIdentifier(name)
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
