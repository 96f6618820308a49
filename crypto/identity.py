"""Who is who: an operator's Ed25519 root, and the X.509 certificates that it issues.

Routers boot without a clock, so certificates are valid from before 1970 to the year 9999 and no
date is ever checked. A certificate says only "this name has this key"; revocation is the
manifest's business. The operator appears under names that no router can have, with the root's key.

A delegate's certificate has a second common name, which states its power. The first release cannot
read such a certificate, and so never takes a delegate for a router.
"""

import hashlib
import re
import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from typing import Literal, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .errors import Invalid

# Names go into topics, ACL files, file names and metric labels, and are harmless in all of them.
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}"
NAME_RULE = "1 to 63 letters, digits, dots, dashes or underscores, the first a letter or digit"
OPERATOR_PREFIX = "@"
# A broker allows one connection to a name, so this many of a delegate's commands can run at once.
DELEGATE_NAMES = 8

Power = Literal["look", "tend"]

_POWERS: dict[str, Power] = {"may look": "look", "may tend": "tend"}
_NOT_BEFORE = datetime(1960, 1, 1, tzinfo=UTC)
_NOT_AFTER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_UNREADABLE = (ValueError, TypeError, KeyError, UnsupportedAlgorithm, x509.InvalidVersion)


def is_router_name(name: str) -> bool:
    return re.fullmatch(NAME_PATTERN, name) is not None


@dataclass(frozen=True, slots=True)
class Subject:
    """What a checked certificate says."""

    name: str
    public_key: bytes
    power: Power | None = None
    """Only a delegate has one."""

    def verify(self, purpose: str, message: bytes, signature: bytes) -> None:
        try:
            key = Ed25519PublicKey.from_public_bytes(self.public_key)
            key.verify(signature, _labelled(purpose, message))
        except InvalidSignature:
            raise Invalid(f"not signed by {self.name}") from None


@dataclass(frozen=True)
class Identity:
    """A private key with its certificate (DER)."""

    key: Ed25519PrivateKey = field(repr=False)
    certificate: bytes = field(repr=False)
    name: str

    @property
    def public_key(self) -> bytes:
        return self.key.public_key().public_bytes_raw()

    def sign(self, purpose: str, message: bytes) -> bytes:
        return self.key.sign(_labelled(purpose, message))


class Root:
    """The operator's certificate: all that a router needs to tell members from strangers."""

    def __init__(self, certificate: bytes) -> None:
        self.certificate = certificate
        try:
            self._parsed = x509.load_der_x509_certificate(certificate)
            self.operator = Subject("the operator", _raw(self._parsed.public_key()))
        except _UNREADABLE:
            raise Invalid("not a certificate") from None
        self.check = lru_cache(maxsize=2048)(self._check)

    @cached_property
    def network(self) -> bytes:
        """The network's id."""
        return hashlib.sha256(self.operator.public_key).digest()[:16]

    def _check(self, certificate: bytes) -> Subject:
        try:
            parsed = x509.load_der_x509_certificate(certificate)
            parsed.verify_directly_issued_by(self._parsed)
            name, *more = _common_names(parsed.subject)
            power = _POWERS["/".join(more)] if more else None
            return Subject(name, _raw(parsed.public_key()), power)
        except (InvalidSignature, *_UNREADABLE):
            raise Invalid("the certificate is not from this network's operator") from None

    def identity(self, key: Ed25519PrivateKey, certificate: bytes) -> Identity:
        subject = self.check(certificate)
        if subject.public_key != _raw(key.public_key()):
            raise Invalid("the certificate is for another private key")
        return Identity(key, certificate, subject.name)


class Authority:
    """The operator's private key."""

    def __init__(self, key: Ed25519PrivateKey, root: Root) -> None:
        if _raw(key.public_key()) != root.operator.public_key:
            raise Invalid("the root certificate is for another private key")
        self.key = key
        self.root = root

    @classmethod
    def create(cls) -> Self:
        key = Ed25519PrivateKey.generate()
        return cls(key, Root(_certificate(key, _raw(key.public_key()), None)))

    def issue(self, subject: Subject) -> bytes:
        if not is_router_name(subject.name):
            raise ValueError(f"a router's name is {NAME_RULE}")
        return _certificate(self.key, subject.public_key, subject.name)

    def issue_to_delegate(self, public_key: bytes, power: Power) -> tuple[bytes, ...]:
        names = delegate_names(public_key)
        return tuple(_certificate(self.key, public_key, name, power) for name in names)

    def new_router(self, name: str) -> Identity:
        key = Ed25519PrivateKey.generate()
        return Identity(key, self.issue(Subject(name, _raw(key.public_key()))), name)

    def operator(self) -> Identity:
        """A new name each time, since a broker allows one connection to a name."""
        name = OPERATOR_PREFIX + secrets.token_hex(6)
        return Identity(self.key, _certificate(self.key, self.root.operator.public_key, name), name)


def delegate_names(public_key: bytes) -> list[str]:
    """They follow from the key, so a router can deny them at its broker once that is revoked."""
    return [f"{OPERATOR_PREFIX}d{public_key[:6].hex()}.{n}" for n in range(DELEGATE_NAMES)]


def make_request(key: Ed25519PrivateKey, name: str) -> bytes:
    """A certificate signing request, in PEM."""
    request = x509.CertificateSigningRequestBuilder().subject_name(_name(name)).sign(key, None)
    return request.public_bytes(Encoding.PEM)


def read_request(pem: bytes) -> Subject:
    try:
        request = x509.load_pem_x509_csr(pem)
        if not request.is_signature_valid:
            raise Invalid("the request is not signed by the key that it holds")
        (name,) = _common_names(request.subject)
        return Subject(name, _raw(request.public_key()))
    except _UNREADABLE:
        raise Invalid("not a certificate request in PEM form") from None


def key_to_pem(key: Ed25519PrivateKey, password: bytes | None = None) -> bytes:
    encryption = (
        serialization.BestAvailableEncryption(password)
        if password
        else serialization.NoEncryption()
    )
    return key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


def key_from_pem(pem: bytes, password: bytes | None = None) -> Ed25519PrivateKey:
    try:
        key = serialization.load_pem_private_key(pem, password)
    except _UNREADABLE:
        raise Invalid("not a private key in PEM form") from None
    if not isinstance(key, Ed25519PrivateKey):
        raise Invalid("the key is not Ed25519")
    return key


def certificate_to_pem(certificate: bytes) -> bytes:
    return x509.load_der_x509_certificate(certificate).public_bytes(Encoding.PEM)


def certificate_from_pem(pem: bytes) -> bytes:
    try:
        return x509.load_pem_x509_certificate(pem).public_bytes(Encoding.DER)
    except _UNREADABLE:
        raise Invalid("not a certificate in PEM form") from None


def _certificate(
    issuer: Ed25519PrivateKey, public_key: bytes, name: str | None, power: Power | None = None
) -> bytes:
    """A member's certificate, or with no name the root's own."""
    # The spaces keep the root's name apart from every router's.
    root_name = _name(f"meshkey root {_raw(issuer.public_key())[:4].hex()}")
    builder = (
        x509.CertificateBuilder()
        .issuer_name(root_name)
        .subject_name(root_name if name is None else _name(name, *[f"may {power}"] * bool(power)))
        .public_key(Ed25519PublicKey.from_public_bytes(public_key))
        .serial_number(1 + secrets.randbits(63))
        .not_valid_before(_NOT_BEFORE)
        .not_valid_after(_NOT_AFTER)
        .add_extension(x509.BasicConstraints(ca=name is None, path_length=None), critical=True)
    )
    if name is not None:
        usage = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = builder.add_extension(x509.ExtendedKeyUsage(usage), critical=False)
    return builder.sign(issuer, None).public_bytes(Encoding.DER)


def _name(*common_names: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, each) for each in common_names])


def _common_names(name: x509.Name) -> list[str]:
    return [str(each.value) for each in name.get_attributes_for_oid(NameOID.COMMON_NAME)]


def _raw(key: object) -> bytes:
    if not isinstance(key, Ed25519PublicKey):
        raise Invalid("the key is not Ed25519")
    return key.public_bytes_raw()


def _labelled(purpose: str, message: bytes) -> bytes:
    """A signature made for one purpose is worthless for another, and for TLS or X.509."""
    return b"meshkey/1/" + purpose.encode() + b"\0" + message
