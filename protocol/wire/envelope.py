"""Every message travels in an envelope: a format version, a certificate, a body, a signature.

Invariants run from the cheapest to the dearest, and the body is not parsed until its signature
holds.
"""

import hashlib
from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, msgpack

from ...crypto.errors import Invalid
from ...crypto.identity import Identity, Root, Subject
from ..errors import Reason, Refused
from .fields import FORMAT, MAX_MESSAGE_BYTES, Record

T = TypeVar("T")


class Message(Record, frozen=True, tag=True):
    """A body. Its first element is a tag, so that no kind of message can pass for another.

    Each kind spells its tag out, and never changes it: released routers know it.
    """


class _Versioned(Record, frozen=True):
    format: int


class Envelope(_Versioned, frozen=True):
    certificate: Annotated[bytes, Meta(max_length=1024)]
    body: bytes
    signature: Annotated[bytes, Meta(min_length=64, max_length=64)]


def sign(identity: Identity, message: Message) -> bytes:
    body = msgpack.encode(message)
    # The certificate is signed too: it ties the message to one name in one network.
    signature = identity.sign("message", _covered(identity.certificate, body))
    return msgpack.encode(Envelope(FORMAT, identity.certificate, body, signature))


def unwrap(payload: bytes) -> Envelope:
    """The envelope, of which nothing is proven yet."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Refused(Reason.OVERSIZED, f"{len(payload)} bytes, over {MAX_MESSAGE_BYTES}")
    if (version := decode(payload, _Versioned).format) != FORMAT:
        raise Refused(Reason.FORMAT, f"format {version}, but this release speaks {FORMAT}")
    return decode(payload, Envelope)


def trimmed(payload: bytes) -> bytes:
    """Without the padding that anyone on the way can add, since no signature covers the envelope.

    Use it on whatever is kept, compared, measured or passed on.
    """
    return msgpack.encode(unwrap(payload))


def authenticate(root: Root, payload: bytes) -> tuple[Subject, bytes]:
    """Who signed `payload`, and its body."""
    envelope = unwrap(payload)
    try:
        sender = root.check(envelope.certificate)
    except Invalid as error:
        raise Refused(Reason.CERTIFICATE, str(error)) from None
    try:
        sender.verify("message", _covered(envelope.certificate, envelope.body), envelope.signature)
    except Invalid as error:
        raise Refused(Reason.SIGNATURE, str(error)) from None
    return sender, envelope.body


def read(root: Root, payload: bytes, kind: type[T]) -> tuple[Subject, T]:
    sender, body = authenticate(root, payload)
    return sender, decode(body, kind)


def decode(data: bytes, kind: type[T]) -> T:
    try:
        value: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        # The decoder's own words may quote the bytes, which may be secret.
        raise Refused(Reason.MALFORMED) from None
    return value


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


@cache
def _decoder(kind: Any) -> msgpack.Decoder[Any]:
    return msgpack.Decoder(kind)


def _covered(certificate: bytes, body: bytes) -> bytes:
    return digest(certificate) + body
