"""What a back end is, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import CollectorRegistry

from ...crypto.identity import Identity, Root
from ...protocol.keyring import KeyRing
from ..settings import Settings


class BackendError(Exception):
    """The key could not be put to use just now. The message holds no secret."""


@dataclass(frozen=True)
class Context:
    identity: Identity
    root: Root
    state_dir: Path
    registry: CollectorRegistry
    hurry: Callable[[], None]
    """Call when a way to other routers has just opened: a router in need then asks at once."""


class Backend(ABC):
    @abstractmethod
    async def install(self, ring: KeyRing) -> None:
        """Put `ring` to use. It may hold no key yet, or the same current key as before.

        Called at start and on every change, one call at a time. After `BackendError` or `OSError`
        the fault is reported and the call repeated, with the newest ring.
        """

    async def maintain(self) -> None:  # noqa: B027
        """Upkeep for as long as the daemon runs. It is restarted if it raises."""


class BackendSettings(Settings, frozen=True, tag_field="type"):
    """One `[[backend]]` table of the config."""

    def build(self, context: Context) -> Backend:
        raise NotImplementedError
