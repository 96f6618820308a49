"""The part of a manifest in which the root says what its delegates may do."""

from typing import Annotated

from msgspec import Meta

from .fields import MAX_CORES, Bytes32, Name, Record

# The versions and generation numbers that the root leaves to its tenders, after each manifest.
ROOM = 1_000_000
MAX_DELEGATES = 16
MAX_CANDIDATES, CANDIDATE_BYTES = 256, 16
# The directory of about 15,000 routers. A page fits one message.
MAX_PAGES, PAGE_BYTES = 32, 48_000
# What an amendment may add to the root's manifest: enough for the most cores with the longest
# addresses. Past it, a tender could pad a manifest until no report that carries it fits a message.
MAX_AMENDMENT_BYTES = 11_000


class Delegate(Record, frozen=True):
    name: Name
    public_key: Bytes32
    power: Name
    """`look` or `tend`. A later release may know more."""


class Charter(Record, frozen=True):
    """The delegates, and the routers among which they may move the cores."""

    delegates: Annotated[tuple[Delegate, ...], Meta(max_length=MAX_DELEGATES)] = ()
    candidates: Annotated[bytes, Meta(max_length=MAX_CANDIDATES * CANDIDATE_BYTES)] = b""
    """Their digests, one after the other."""
    directory: Annotated[tuple[Bytes32, ...], Meta(max_length=MAX_PAGES)] = ()
    """The digest of each page of the inventory, from which delegates learn of the routers."""
    undo: Annotated[tuple[Name, ...], Meta(max_length=MAX_CORES)] = ()
    """After a tender's revocation: the root's own cores, to which a fresh key is yet to return."""
    placed: Annotated[tuple[Name, ...], Meta(max_length=MAX_CORES)] = ()
    """The root's own cores, if the manifest has only carried a tender's over."""

    @property
    def tenders(self) -> dict[bytes, str]:
        """Their names, by their keys."""
        return {each.public_key: each.name for each in self.delegates if each.power == "tend"}

    @property
    def candidate_digests(self) -> set[bytes]:
        starts = range(0, len(self.candidates), CANDIDATE_BYTES)
        return {self.candidates[at : at + CANDIDATE_BYTES] for at in starts}


def end_of_room(version: int) -> int:
    """The root's next version, after a manifest that has tenders."""
    return (version // ROOM + 1) * ROOM
