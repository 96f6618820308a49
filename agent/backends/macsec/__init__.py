"""The `macsec` back end: an encrypted device on top of a bare interface.

Start at `link.py`. `device.py` drives the kernel, and `exposure.py` checks the bare link.
"""

from typing import Annotated

from msgspec import Meta

from ... import netlink
from ...relay import Relay
from ...table import Interface, Table
from ..context import BackendContext


class MacsecBackend(Table, frozen=True, tag="macsec"):
    interface: Interface
    device: Interface | None = None
    mtu: Annotated[int, Meta(ge=1280, le=65000)] | None = None
    tolerance_seconds: Annotated[float, Meta(ge=5, le=3600)] = 30
    replay_window: Annotated[int, Meta(ge=0, le=65536)] = 1024
    own_firewall: bool = False

    def __post_init__(self) -> None:
        if self.device_name == self.interface:
            raise ValueError("`device` is made on top of `interface`, and needs a name of its own")

    @property
    def device_name(self) -> str:
        return self.device or f"sec-{self.interface}"[:15]

    @property
    def relay(self) -> Relay:
        """The bare link is the way in for a router without the key."""
        return Relay(serve=(self.interface,), ask=(self.interface,))

    async def run(self, context: BackendContext) -> None:
        """May be cancelled, and called again later. The device and its keys stay in the kernel."""
        netlink.load_on_demand()
        from .link import Link

        await Link(self, context).run()
