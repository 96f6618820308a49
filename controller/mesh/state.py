"""What controller.json holds. `inventory.py` reads and changes it."""

from typing import Literal

import msgspec

from ...protocol.stored import Stored
from ...protocol.wire.charter import Delegate
from ...protocol.wire.fields import Bytes32, Count, Host, Name, Port, Time
from ...protocol.wire.manifest import Schedule

STATE_FILE = "controller.json"
MAX_STATE_BYTES = 64 << 20
# For a router that is revoked by name alone, since this folder never saw its key.
NO_KEY = bytes(32)
Axis = Literal["lat", "lon", "x", "y"]
Place = dict[Axis, float]


class Enrolled(msgspec.Struct, frozen=True):
    """A router's line in the inventory: where it is, its key, and the operator's marks."""

    host: Host
    port: Port
    public_key: Bytes32
    tamper_resistant: bool = False
    no_core: bool = False
    site: str = ""
    entry: bool = False
    """The controller reaches it without crossing a radio link of the mesh."""
    lied: str = ""
    """The lie that the controller has caught it at in a ceremony. It is made a core no more."""
    position: Place = msgspec.field(default_factory=dict)
    """In degrees, or in metres if it comes from a map that has those."""


class Former(msgspec.Struct, frozen=True):
    """A key that a router no longer uses. It is revoked under an alias, so the name stays free."""

    name: Name
    retired: bool = False
    """The router has confirmed erasing all that it held, so nothing needs to be kept from it."""
    delegate: bool = False
    """The key was a delegate's. It counts as retired too, since it never held a secret."""


class MeshDefaults(msgspec.Struct, frozen=True):
    """What `adopt` last set up, and gives the next router too."""

    backend: str
    mesh_id: bytes = b""
    channel: str | None = None
    country: str | None = None
    network: str | None = None
    gateway: str | None = None


class Limits(msgspec.Struct, frozen=True):
    """What `meshkey limits` sets for the planner."""

    survive: Count = 0
    max_moves: Count | None = None
    time_limit: Time = 60.0


class State(Stored, frozen=True):
    """The contents of controller.json."""

    schedule: Schedule
    routers: dict[Name, Enrolled] = msgspec.field(default_factory=dict)
    manifest: bytes = b""
    retiring: tuple[Name, ...] = ()
    """Routers that may hold a share of the service key which the manifest does not give them."""
    revoked: dict[Name, Bytes32] = msgspec.field(default_factory=dict)
    """With their public keys. A name is here before it is in a manifest."""
    knew_key: tuple[Name, ...] = ()
    """Routers that were ever dealt a piece of the present service key, erased since or not."""
    limits: Limits = Limits()
    restored: bool = False
    """From a backup, and not yet brought up to date by the routers."""
    mesh: MeshDefaults | None = None
    verdict: bytes = b""
    """Of the last cutover that was confirmed. It is here before any router has it."""
    knew_key_is_whole: bool = False
    """False if this folder may have missed a ceremony, or the first release has written to it."""
    former: dict[Name, Former] = msgspec.field(default_factory=dict)
    """By alias. Each alias is in `revoked` too, and a router's in `routers`."""
    delegates: dict[Name, Delegate] = msgspec.field(default_factory=dict)
    undo: tuple[Name, ...] = ()
    """`Charter.undo`, from a tender's revocation until a manifest has it."""
    signed_on: Count | None = None
    """While no router has confirmed the root's manifest: the version that it was built on."""
    dropped_version: Count = 0
    """Of such a manifest that a tender has overtaken, until the root has made a fresh key."""
    candidates: tuple[Name, ...] = ()
    """Routers that a charter has let be dealt a share of the present service key."""
    is_behind_directory: bool = False
    """The root has learnt of a later charter of its own, and has yet to read that directory."""
    directory: tuple[bytes, ...] = ()
    """In a delegate's folder: the pages that its routers come from."""


def alias_of(name: str, public_key: bytes) -> str:
    """Every release refuses a key that a manifest revokes, under whatever name that lists it."""
    return f"{name[:44]}.was.{public_key[:7].hex()}"


def is_alias(name: str, public_key: bytes) -> bool:
    return name.endswith(alias_of("", public_key))
