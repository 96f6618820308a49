"""The limits of the wire format, and the field types that enforce them while decoding."""

from typing import Annotated

import msgspec
from msgspec import Meta

from ...crypto.bls import PUBLIC_KEY_BYTES, SIGNATURE_BYTES
from ...crypto.identity import NAME_PATTERN

FORMAT = 1
# Every message fits one UDP datagram, so that a neighbour can relay it.
MAX_MESSAGE_BYTES = 64_000
# A manifest leaves room for the reply that carries it. The first release could fill 60,000 bytes
# with revocations, and a core must still be replaceable then.
MAX_MANIFEST_BYTES = 61_500
# The revocations' part of that. The rest holds the most cores and generations that there can be.
REVOCATION_BYTES = 51_000
# The share of that part from which old revocations are shortened, or else warned of.
CROWDED = 0.7
# All deals of a ceremony travel in one message: 40 kB at this many cores.
MAX_CORES = 15
# The running generation, and those still in their grace.
MAX_GENERATIONS = 8
# Each generation's first session, and the current and next one.
MAX_SLOTS = MAX_GENERATIONS + 2
MAX_KEY_SECONDS = 366 * 86400
MAX_KEYS_PER_SESSION = 100_000
# The latest date in a manifest, and the latest time that the first release can read.
MAX_TIME = 1e12
# The longest session, begun on that date, ends before this.
MAX_CLOCK = 5e12

Name = Annotated[str, Meta(pattern=rf"\A{NAME_PATTERN}\Z")]
Host = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_:][A-Za-z0-9._:%-]{0,252}\Z")]
Port = Annotated[int, Meta(ge=1, le=65535)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Time = Annotated[float, Meta(ge=0, le=MAX_TIME)]
ClockTime = Annotated[float, Meta(ge=0, le=MAX_CLOCK)]
Text = Annotated[str, Meta(max_length=400, pattern=r"\A[^\x00-\x1f\x7f-\x9f]*\Z")]
Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]
Nonce = Annotated[bytes, Meta(min_length=16, max_length=16)]
G1 = Annotated[bytes, Meta(min_length=SIGNATURE_BYTES, max_length=SIGNATURE_BYTES)]
G2 = Annotated[bytes, Meta(min_length=PUBLIC_KEY_BYTES, max_length=PUBLIC_KEY_BYTES)]
Commitments = Annotated[tuple[G2, ...], Meta(min_length=1, max_length=MAX_CORES)]


class Record(msgspec.Struct, frozen=True, array_like=True):
    """A MessagePack array. A later release may append fields, which this one skips."""


def as_text(text: str) -> str:
    """`text`, made fit for a `Text` field."""
    return "".join(each if each.isprintable() else " " for each in text)[:400]
