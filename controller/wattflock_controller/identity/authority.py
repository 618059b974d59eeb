"""The fleet's certificate authority."""

import hashlib
import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self, TypeAlias

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_pem_private_key,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from wattflock_protocols import InputError
from wattflock_protocols.secret_files import read_private, write_private

PublicKey: TypeAlias = ec.EllipticCurvePublicKey

BACKDATED = timedelta(days=1)  # for clocks that are a little behind
_LIFE = timedelta(days=30 * 365)


@dataclass(frozen=True)
class Authority:
    _key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, path: Path, now: datetime) -> Self:
        key, name = _new_key(), _named("wattflock fleet")
        builder = _builder(name, name, key.public_key(), now, now + _LIFE, signs=True)
        authority = cls(key, builder.sign(key, hashes.SHA256()))
        write_private(path, _key_pem(key) + pem(authority.certificate).encode())
        return authority

    @classmethod
    def load(cls, path: Path) -> Self:
        content = read_private(path)
        try:
            key = load_pem_private_key(content, None)
            if isinstance(key, ec.EllipticCurvePrivateKey):
                return cls(key, x509.load_pem_x509_certificate(content))
        except (ValueError, TypeError):
            pass
        raise InputError(f"{path} is not a fleet's key and certificate. Take it from a backup")

    def certify(
        self, key: PublicKey, common_name: str, now: datetime, days: float, hosts: Sequence[str] = ()
    ) -> x509.Certificate:
        """Only with `hosts` may it be a server's."""
        until = min(now + timedelta(days=days), self.certificate.not_valid_after_utc)
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, *([ExtendedKeyUsageOID.SERVER_AUTH] if hosts else [])]
        builder = (
            _builder(_named(common_name), self.certificate.subject, key, now, until, signs=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        )
        names = [*map(_alternative, hosts)] or [x509.UniformResourceIdentifier(urn(common_name))]
        return builder.add_extension(x509.SubjectAlternativeName(names), critical=False).sign(
            self._key, hashes.SHA256()
        )

    def issue(self, common_name: str, now: datetime, days: float, hosts: Sequence[str] = ()) -> bytes:
        """A new key and its certificate, for our own machines."""
        key = _new_key()
        return _key_pem(key) + pem(self.certify(key.public_key(), common_name, now, days, hosts)).encode()

    def revocations(self, serials: Iterable[int], at: datetime) -> bytes:
        """It never expires, since an expired list would lock the whole fleet out."""
        revoked = [x509.RevokedCertificateBuilder(serial, at).build() for serial in serials]
        builder = x509.CertificateRevocationListBuilder(
            self.certificate.subject, at, self.certificate.not_valid_after_utc, revoked_certificates=revoked
        )
        return builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM)

    def signed(self, issued: x509.Certificate | x509.CertificateRevocationList) -> bool:
        signed = issued.tbs_certificate_bytes if isinstance(issued, x509.Certificate) else issued.tbs_certlist_bytes
        try:
            self._key.public_key().verify(issued.signature, signed, ec.ECDSA(hashes.SHA256()))
        except InvalidSignature:
            return False
        return True

    def shared_secret(self, purpose: str) -> str:
        """Known to whoever holds the authority's key."""
        return hashlib.sha256(purpose.encode() + _key_pem(self._key)).hexdigest()


def requested_key(csr_pem: str) -> PublicKey:
    """All else that a request asks for is ignored."""
    try:
        request = x509.load_pem_x509_csr(csr_pem.encode())
        key = request.public_key()
        if isinstance(key, PublicKey) and isinstance(key.curve, ec.SECP256R1) and request.is_signature_valid:
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise InputError("send a signing request in PEM, signed by its own P-256 key")


def urn(common_name: str) -> str:
    """NATS finds a client by this at once. By its subject, it would parse every user's name at each connection."""
    return f"urn:wattflock:{common_name}"


def key_id(key: PublicKey) -> str:
    return hashlib.sha256(key.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)).hexdigest()[:32]


def due_for_renewal(certificate: x509.Certificate, now: datetime) -> bool:
    """After a third of its life, so that a long outage is no harm. Or if it was made by a clock that was ahead."""
    issued, ends = certificate.not_valid_before_utc + BACKDATED, certificate.not_valid_after_utc
    return not issued - BACKDATED / 2 < now < issued + (ends - issued) / 3


def pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(Encoding.PEM).decode()


def _builder(
    subject: x509.Name, issuer: x509.Name, key: PublicKey, now: datetime, until: datetime, *, signs: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(not signs, False, False, False, False, signs, signs, False, False)
    return (
        x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number())
        .not_valid_before(now - BACKDATED)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(signs, 0 if signs else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _named(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
