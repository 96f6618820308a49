"""Leaving out a certificate that the other side already has. It is half of a small message.

This lies between the brokers and the routers, and is trusted no more than a broker is: a message is
made whole again, to the byte, before anything in it is believed.

1. An answerer keeps the certificate of each message that it replies to, and appends that
   certificate's *tag* to the envelope of its reply. Release 0.1 skips that field.
2. The asker may then send the tag in place of its certificate, and gets a reply of the same kind.
3. An answerer that has lost the certificate says so, and the asker sends the message whole.
4. While a short message has had no reply, the next goes whole. Its receiver may have gone back to
   a release that drops short messages.
"""

from collections.abc import Callable

from msgspec import msgpack, structs

from ..errors import Refused
from . import envelope
from .envelope import Envelope
from .fields import MAX_MESSAGE_BYTES

TAG_BYTES = 4
SEND_IT_WHOLE = b"?"
# A core hears from every router. Past this many, the least recent must send its certificate again.
MAX_ASKERS = 16_384


class _Tagged(Envelope, frozen=True):
    kept: bytes = b""
    """The tag of the certificate that the answerer has of the asker."""


class Asking:
    """Our side of the messages to one router, and of its replies."""

    def __init__(self) -> None:
        self._kept = self._theirs = b""
        self._awaits_reply = False
        self._shortened: bytes | None = None
        """The last such message, whole, until it has a short reply."""

    def shorten(self, payload: bytes) -> bytes:
        whole = _opened(payload) if self._kept and not self._awaits_reply else None
        if whole is None or _tag(whole.certificate) != self._kept:
            return payload
        self._shortened, self._awaits_reply = payload, True
        return _with(whole, self._kept)

    def restore(self, reply: bytes, send_again: Callable[[bytes], object]) -> bytes | None:
        """The whole reply, or None if it was only a call for our certificate."""
        self._awaits_reply = False
        if reply == SEND_IT_WHOLE:
            unanswered, self._shortened, self._kept = self._shortened, None, b""
            if unanswered:
                send_again(unanswered)
            return None
        if (opened := _opened(reply)) is None:
            return reply
        if opened.certificate == _tag(self._theirs):
            self._shortened = None
            return _with(opened, self._theirs)
        self._kept, self._theirs = opened.kept[:TAG_BYTES], opened.certificate
        return _with(opened, opened.certificate) if opened.kept else reply


class Answering:
    """Our side of the messages in our inbox. It wraps the function that serves them."""

    def __init__(self, serve: Callable[[str, bytes], bytes | None]) -> None:
        self._serve = serve
        self._certificates: dict[str, bytes] = {}

    def serve(self, origin: str, payload: bytes) -> bytes | None:
        if (opened := _opened(payload)) is None:
            return self._serve(origin, payload)
        if is_short := len(opened.certificate) == TAG_BYTES:
            if _tag(certificate := self._certificates.get(origin, b"")) != opened.certificate:
                # Said once. After that the router refuses such messages, and counts them.
                is_told = self._certificates.get(origin) == b""
                self._keep(origin, b"")
                return self._serve(origin, payload) if is_told else SEND_IT_WHOLE
            payload = _with(opened, certificate)
        reply = self._serve(origin, payload)
        if not (reply and (ours := _opened(reply))):
            return reply
        self._keep(origin, self._certificates[origin] if is_short else opened.certificate)
        if is_short:
            return _with(ours, _tag(ours.certificate))
        tagged = msgpack.encode(structs.replace(ours, kept=_tag(opened.certificate)))
        return tagged if len(tagged) <= MAX_MESSAGE_BYTES else reply

    def _keep(self, origin: str, certificate: bytes) -> None:
        self._certificates.pop(origin, None)
        self._certificates[origin] = certificate
        if len(self._certificates) > MAX_ASKERS:
            del self._certificates[next(iter(self._certificates))]


def _tag(certificate: bytes) -> bytes:
    return envelope.digest(certificate)[:TAG_BYTES]


def _opened(payload: bytes) -> _Tagged | None:
    """What is no envelope passes as it is, for the router to refuse and to count."""
    try:
        return envelope.decode(payload, _Tagged) if len(payload) <= MAX_MESSAGE_BYTES else None
    except Refused:
        return None


def _with(opened: Envelope, certificate: bytes) -> bytes:
    return msgpack.encode(Envelope(opened.format, certificate, opened.body, opened.signature))
