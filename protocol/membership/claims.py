"""Which routers have proven which MAC addresses, and so which addresses are barred.

Whoever has the mesh's key can peer under any address, and prove it. So a proof is only a *claim*,
an address may have several, and the rules favour an honest neighbour:

- An address is barred only if every router that has claimed it is revoked, and out of its grace.
- A router holds few claims, so that it cannot take all its neighbours' addresses with it.
- A router of the first release can make no claim. An address that such a station had before any
  claim is *contested*. Each time that station is back, the claims on the address are dropped, and a
  router that is revoked already can make none.
"""

from typing import Annotated

import msgspec
from msgspec import Meta

from ...crypto.identity import Subject
from ..stored import Stored
from ..wire.fields import Bytes32, Name
from ..wire.links import Mac
from ..wire.manifest import SignedManifest

# Past each of these the oldest is forgotten. One radio hears few radios of one router.
CLAIMS_OF_A_ROUTER = 3
MAX_CLAIMS = 512


class Claim(msgspec.Struct, frozen=True):
    """A router has proven that it uses this address."""

    address: Mac
    name: Name
    public_key: Bytes32
    barred: bool = False
    """Its grace was seen to end. That of a later revocation does not let it in again."""

    @property
    def subject(self) -> Subject:
        return Subject(self.name, self.public_key)


class ClaimsRecord(Stored, frozen=True):
    claims: Annotated[tuple[Claim, ...], Meta(max_length=MAX_CLAIMS)] = ()
    contested: Annotated[tuple[Mac, ...], Meta(max_length=MAX_CLAIMS)] = ()


class Claims:
    """All claims on one interface, and the addresses that are barred because of them."""

    def __init__(self, record: ClaimsRecord) -> None:
        self._manifest: SignedManifest | None = None
        self._in_grace = False
        self._keep(record.claims, record.contested)

    def follow(self, manifest: SignedManifest | None, grace_left: float) -> None:
        if manifest is not self._manifest or self._in_grace != (grace_left > 0):
            self._manifest, self._in_grace = manifest, grace_left > 0
            self._keep(self.record.claims, self.record.contested)

    def is_revoked(self, subject: Subject) -> bool:
        return bool(self._manifest and self._manifest.revokes(subject.name, subject.public_key))

    def knows(self, address: str) -> bool:
        """Whether a station at this address has ever answered."""
        return address in self.record.contested or bool(self._on(address))

    def add(self, address: str, subject: Subject) -> None:
        claims, contested = self.record.claims, self.record.contested
        if subject in self._on(address) or (address in contested and self.is_revoked(subject)):
            return
        own = [each for each in claims if each.public_key == subject.public_key]
        dropped = own[: max(0, len(own) + 1 - CLAIMS_OF_A_ROUTER)]
        kept = (each for each in claims if each not in dropped)
        self._keep((*kept, Claim(address, subject.name, subject.public_key)), contested)

    def add_nameless(self, address: str) -> None:
        """A station at this address passes data, and proves nothing."""
        claims, contested = self.record.claims, self.record.contested
        if address in contested:
            self._keep(tuple(each for each in claims if each.address != address), contested)
        elif not self._on(address):
            self._keep(claims, (*contested, address))

    def _on(self, address: str) -> list[Subject]:
        return [each.subject for each in self.record.claims if each.address == address]

    def _keep(self, claims: tuple[Claim, ...], contested: tuple[str, ...]) -> None:
        claims = tuple(
            msgspec.structs.replace(each, barred=True)
            if not self._in_grace and self.is_revoked(each.subject)
            else each
            for each in claims[-MAX_CLAIMS:]
        )
        self.record = ClaimsRecord(claims=claims, contested=contested[-MAX_CLAIMS:])
        """For the host to store."""
        defended = {each.address for each in claims if not each.barred}
        self.barred = {
            each.address: each.subject for each in claims if each.address not in defended
        }
        """The revoked router behind each barred address."""
