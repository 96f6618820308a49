"""A router's last act: when the operator retires it, it erases every secret that it has stored."""

from collections.abc import Callable

from ...crypto.identity import Subject
from ..ceremony.shares import Shares
from ..errors import Reason, Refused
from ..stored import Records, SessionsRecord
from ..wire.manifest import SignedManifest
from ..wire.messages import Farewell


class Leaver:
    """Carries out a farewell. It may be cut short anywhere, since the operator repeats it."""

    def __init__(
        self, me: Subject, records: Records, shares: Shares, erase_key: Callable[[], None]
    ) -> None:
        """`erase_key` raises OSError if the private key may still be on the disk."""
        self._me, self._records, self._shares, self._erase_key = me, records, shares, erase_key
        self.has_left = False

    def leave(self, farewell: Farewell, manifest: SignedManifest | None) -> None:
        if farewell.public_key != self._me.public_key:
            raise Refused(Reason.UNEXPECTED, "the farewell is for another key")
        if self.has_left:
            return
        # Against a farewell that was delayed until the router had become a core.
        if manifest and manifest.body.index_of(self._me):
            raise Refused(Reason.UNEXPECTED, "it is still a core")
        if not (self._shares.erase_all() and self._records.erase(SessionsRecord)):
            raise Refused(Reason.STORAGE, "it cannot erase its stored shares and sessions")
        try:
            self._erase_key()  # Last, because without it a restart could confirm nothing.
        except OSError as error:
            raise Refused(Reason.STORAGE, f"it cannot erase its key: {error.strerror}") from None
        self.has_left = True
