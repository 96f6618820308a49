"""What neighbours say to each other on a bare link, and the keys that follow from it.

A frame is a header and one of three bodies. A hello is empty and means "challenge me". A challenge
is a nonce. A proof is a signed envelope that repeats the nonce and lists the sender's associations,
each with a tag that only a holder of its backbone key can make.

An association is one MACsec key of one sender. Its label is public: a random value, and a check by
which a restarted daemon tells which backbone key each of its own in the kernel came from.
"""

import hmac
import secrets
import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from msgspec import Meta

from ...crypto.schedule import derive
from ..errors import Reason, Refused
from ..keyring import BOOTSTRAP, Key
from ..wire.envelope import Message, digest
from ..wire.fields import FORMAT, Bytes32, Count, Record
from ..wire.manifest import Position

ETHERTYPE = 0x88B5  # IEEE 802's first for local use
EVERYONE = b"\xff" * 6
# Fits any link that carries IPv6. The largest proof takes under 1,000 bytes.
MAX_FRAME_BYTES = 1200
# MACsec numbers a sender's associations with two bits.
ASSOCIATIONS = 4
NONCE_BYTES = 24

# The length is stated because Ethernet pads short frames.
_HEADER = struct.Struct("!4sBBH")
_MAGIC = b"mkey"
_RANDOM_BYTES, _CHECK_BYTES = 12, 4

Address = Annotated[bytes, Meta(min_length=6, max_length=6)]
Label = Annotated[bytes, Meta(min_length=16, max_length=16)]


class Kind(IntEnum):
    HELLO = 1
    CHALLENGE = 2
    PROOF = 3


class AssociationOffer(Record, frozen=True):
    """One of the sender's associations, with a tag that proves its backbone key."""

    number: Annotated[int, Meta(ge=0, lt=ASSOCIATIONS)]
    label: Label
    packet: Count
    """Every frame under a lower packet number has been sent already."""
    position: Position | None = None
    """None if the sender has lost the backbone key: only who has the association may keep it."""
    tag: Bytes32 | None = None


class Proof(Message, frozen=True, tag="proof"):
    """The answer to a challenge under `macsec`."""

    nonce: Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
    address: Address
    offers: Annotated[tuple[AssociationOffer, ...], Meta(max_length=ASSOCIATIONS)]
    holds: Annotated[tuple[Label, ...], Meta(max_length=ASSOCIATIONS)]
    """The challenger's associations that the sender is ready to receive on."""


def pack(kind: Kind, body: bytes = b"") -> bytes:
    return _HEADER.pack(_MAGIC, FORMAT, kind, len(body)) + body


def unpack(frame: bytes) -> tuple[Kind, bytes]:
    if len(frame) > MAX_FRAME_BYTES:
        raise Refused(Reason.OVERSIZED)
    if len(frame) < _HEADER.size or not frame.startswith(_MAGIC):
        raise Refused(Reason.MALFORMED)
    _, version, kind, length = _HEADER.unpack_from(frame)
    if version != FORMAT or kind not in list(Kind):
        raise Refused(Reason.FORMAT)
    body = frame[_HEADER.size :][:length]
    if len(body) != length or (kind == Kind.CHALLENGE and length != NONCE_BYTES):
        raise Refused(Reason.MALFORMED)
    return Kind(kind), body


@dataclass(frozen=True)
class Cipher:
    """What GCM-AES-XPN-256 takes."""

    key: bytes = field(repr=False)
    salt: bytes = field(repr=False)


class LinkSecret:
    """A backbone key, as the root of everything on the link. Each method is a one-way step."""

    def __init__(self, key: Key, network: bytes) -> None:
        material = key.material
        if key.position == BOOTSTRAP:
            # A human chose this one, and any tag on the air lets guesses be tried against it.
            material = Scrypt(network, length=32, n=2**14, r=8, p=1).derive(material)
        self._secret = derive(material, "macsec", network)

    def new_label(self, public_key: bytes) -> bytes:
        return self._label(public_key, secrets.token_bytes(_RANDOM_BYTES))

    def made(self, public_key: bytes, label: bytes) -> bool:
        return hmac.compare_digest(label, self._label(public_key, label[:_RANDOM_BYTES]))

    def tag(self, nonce: bytes, certificate: bytes, address: bytes, label: bytes) -> bytes:
        return derive(self._secret, "macsec tag", nonce + digest(certificate) + address + label)

    def cipher(self, public_key: bytes, address: bytes, label: bytes) -> Cipher:
        material = derive(self._secret, "macsec sender", public_key + address + label, length=44)
        return Cipher(material[:32], material[32:])

    def _label(self, public_key: bytes, random: bytes) -> bytes:
        return random + derive(self._secret, "macsec label", public_key + random, _CHECK_BYTES)


class Nonces:
    """Each carries its time and proves its own origin, so a stranger's hello costs no memory."""

    _TIME = struct.Struct("!d")

    def __init__(self, now: float) -> None:
        self._secret, self._epoch = secrets.token_bytes(32), now

    def make(self, address: bytes, now: float) -> bytes:
        return self._nonce(address, self._TIME.pack(now - self._epoch))

    def made_at(self, address: bytes, nonce: bytes) -> float | None:
        """None unless we made it, for that address."""
        time = nonce[: self._TIME.size]
        if not hmac.compare_digest(nonce, self._nonce(address, time)):
            return None
        return self._epoch + float(self._TIME.unpack(time)[0])

    def _nonce(self, address: bytes, time: bytes) -> bytes:
        return time + derive(self._secret, "macsec nonce", address + time, NONCE_BYTES - len(time))
