"""The `sae` back end: each key becomes the password of an 802.11s mesh, through wpa_supplicant.

Start at `service.py`. `backbone.py` switches the key, `guard.py` tests the peers, and `access.py`
finds a way in for a router whose key is out of date.
"""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from ...relay import Relay
from ...table import Interface, Table
from ..context import BackendContext

Seconds = Annotated[float, Meta(ge=1, le=3600)]


class SaeBackend(Table, frozen=True, tag="sae"):
    interface: Interface
    access_point: Interface | None = None
    """The interface on which it relays for stranded neighbours."""
    client: Interface | None = None
    """The interface by which a stranded router visits its neighbours' access networks.

    On a card with only two interfaces it is the same as `access_point`, and is each in turn.
    """
    control_dir: Path = Path("/run/wpa_supplicant")
    recover_seconds: Seconds = 8
    visit_seconds: Seconds = 30

    def __post_init__(self) -> None:
        if self.interface in (self.access_point, self.client):
            raise ValueError("`access_point` and `client` must differ from `interface`")

    @property
    def relay(self) -> Relay:
        return Relay(
            serve=(self.access_point,) if self.access_point else (),
            ask=(self.client,) if self.client else (),
        )

    async def run(self, context: BackendContext) -> None:
        """May be cancelled at any moment, and called again."""
        from .service import serve

        await serve(self, context)
