"""The files through which `meshkey adopt`, the keeper and the daemon tell each other things."""

from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from ...host.errors import InputError
from ...host.files import read_bytes
from ...protocol.router.stages import Progress
from ...protocol.wire.cutover import Dwell, Stage
from ..table import Interface
from .addresses import Route
from .programs import Program

LINKS_FILE = "links.json"
KEPT_FILE = Path("/var/lib/meshkey-links/kept.json")
NEWS_FILE = Path("/run/meshkey-links/news.json")
FORMAT = 1

Address = Annotated[str, Meta(pattern=r"\A[0-9a-fA-F.:]+(/[0-9]{1,3})?\Z")]


class _File(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT


class StagedLink(msgspec.Struct, frozen=True):
    interface: Interface
    backend: Literal["macsec", "sae"]
    device: Interface | None = None
    mtu: int = 1500
    """Of the MACsec device, which is what the bare interface had."""
    mesh_id: bytes = b""
    channel: tuple[str, ...] = ()
    """As `iw mesh join` takes it after `freq`, to go back to an open mesh."""
    addresses: tuple[Address, ...] = ()
    gateway: Address | None = None
    """These two are for a router that had no mesh, and so has no set-up of its own to give them."""


class Staging(_File, frozen=True):
    """What `meshkey adopt` found. Only root may write it, since the keeper acts on it."""

    links: Annotated[tuple[StagedLink, ...], Meta(min_length=1, max_length=8)]
    unboxed: bool = False
    """There is no earlier set-up, so the links are keyed from the start."""
    babel_config: str | None = None
    dwell: Dwell = 0.0
    state_dir: str = "/var/lib/meshkey"


class Found(msgspec.Struct, frozen=True):
    """How the router's own set-up had an interface: the way back."""

    addresses: tuple[str, ...] = ()
    routes: tuple[Route, ...] = ()
    master: str | None = None
    supplicant: Program | None = None
    parameters: dict[str, int] = msgspec.field(default_factory=dict)
    peers: tuple[str, ...] = ()


class Kept(_File, frozen=True):
    """The keeper's own state, on flash."""

    progress: Progress
    found: dict[str, Found] = msgspec.field(default_factory=dict)
    times_asked: int = 0
    touched: bool = False
    """Otherwise the interfaces are as the user's set-up has them, and are left alone."""


class News(_File, frozen=True):
    """From the keeper to the daemon, in RAM."""

    progress: Progress
    reached: Stage | None
    problem: str | None
    written_at: float


F = TypeVar("F", bound=_File)


def load(path: Path, kind: type[F]) -> F | None:
    if not path.exists():
        return None
    data = read_bytes(path)
    try:
        if (found := msgspec.json.decode(data, type=_File).format) > FORMAT:
            raise InputError(f"{path} has format {found}: upgrade meshkeyd")
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
