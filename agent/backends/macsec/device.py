"""The kernel's MACsec device, through netlink. It outlives the daemon, and so does its traffic."""

import contextlib
import errno
import os
from collections.abc import AsyncIterator, Iterator
from typing import Any, Self, assert_never

from pyroute2.netlink import (
    NETLINK_ROUTE,
    NLM_F_ACK,
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_EXCL,
    NLM_F_REQUEST,
)
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.generic import AsyncGenericNetlinkSocket
from pyroute2.netlink.nlsocket import AsyncNetlinkSocket
from pyroute2.netlink.rtnl import RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK

from ....protocol.membership import events
from ....protocol.membership.events import OWN, Association, Channels
from ..context import BackendError
from . import MacsecBackend, messages
from .messages import Command, LinkMessage, MacsecMessage

# A tag with the sender's channel in it, and an integrity check value.
_TAG_BYTES, _ICV_BYTES = 16, 16
OVERHEAD = _TAG_BYTES + _ICV_BYTES
# A channel's identifier is the sender's address and a port.
_PORT = b"\0\1"
_ETHERNET, _UP = 1, 1  # ARPHRD_ETHER, IFF_UP

_DEVICE_DROPS = {"IN_PKTS_NO_SCI": "unknown_sender", "IN_PKTS_BAD_TAG": "malformed"}
_CHANNEL_DROPS = {
    "IN_PKTS_NOT_USING_SA": "unknown_key",
    "IN_PKTS_NOT_VALID": "not_authentic",
    "IN_PKTS_LATE": "replayed",
}
DROP_REASONS = (*_DEVICE_DROPS.values(), *_CHANNEL_DROPS.values())
Drops = dict[tuple[bytes, str], int]
"""The kernel's counts of dropped frames, by channel and reason."""


class Device:
    """One MACsec device in the kernel."""

    address: bytes
    _index: int

    def __init__(self, settings: MacsecBackend, route: Any, generic: Any) -> None:
        self._settings, self._route, self._generic = settings, route, generic
        self._name, self._window = settings.device_name, settings.replay_window
        self._policy = {
            "ENCRYPT": 1,
            "PROTECT": 1,
            "INC_SCI": 1,
            "VALIDATION": messages.VALIDATE_STRICT,
            "REPLAY_PROTECT": 1,
            "WINDOW": self._window,
        }

    @classmethod
    @contextlib.asynccontextmanager
    async def attach(cls, settings: MacsecBackend) -> AsyncIterator[Self]:
        """Make the device, or take over the one that is there with all its keys."""
        async with (
            AsyncNetlinkSocket(NETLINK_ROUTE) as route,
            AsyncGenericNetlinkSocket() as generic,
        ):
            route.marshal.msg_map = {RTM_NEWLINK: LinkMessage}
            device = cls(settings, route, generic)
            await device._set_up()
            yield device

    async def read(self) -> tuple[Channels, Drops]:
        await self._check_address()
        with _explained(f"read {self._name}"):
            reports = await self._command(Command.GET_TXSC, {}, NLM_F_DUMP)
        report = next((each for each in reports if each.get_attr("IFINDEX") == self._index), None)
        if report is None:
            raise BackendError(f"the kernel no longer reports {self._name}")
        associations = {OWN: _associations(report.get_attr("TXSA_LIST"), 0)}
        drops = _drops(OWN, report.get_attr("SECY_STATS"), _DEVICE_DROPS)
        for each in report.get_attr("RXSC_LIST") or ():
            channel = bytes(each.get_attr("SCI")).removesuffix(_PORT)
            associations[channel] = _associations(each.get_attr("SA_LIST"), self._window)
            drops |= _drops(channel, each.get_attr("STATS"), _CHANNEL_DROPS)
        return Channels(report.get_attr("SECY").get_attr("ENCODING_SA"), associations), drops

    async def problem(self) -> str | None:
        """An interface that someone has set down is theirs to set up again."""
        for name in (self._settings.interface, self._name):
            if (link := await self._get_link(name)) and not link["flags"] & _UP:
                return f"{name} is down"
        return None

    async def change(self, change: events.Change) -> None:
        with _explained(f"change the keys of {self._name}"):
            match change:
                case events.OpenChannel(channel):
                    await self._configure(Command.ADD_RXSC, channel)
                case events.CloseChannel(channel):
                    await self._configure(Command.DEL_RXSC, channel)
                case events.Install(channel, number, association, cipher):
                    await self._configure(
                        Command.ADD_TXSA if channel == OWN else Command.ADD_RXSA,
                        channel,
                        AN=number,
                        ACTIVE=1,
                        PN=self._next_packet(channel, association.packet),
                        KEYID=association.label,
                        KEY=cipher.key,
                        SALT=cipher.salt,
                        SSCI=1,  # tells apart senders that share a key, and ours never do
                    )
                case events.Remove(channel, number):
                    update, delete = (
                        (Command.UPD_TXSA, Command.DEL_TXSA)
                        if channel == OWN
                        else (Command.UPD_RXSA, Command.DEL_RXSA)
                    )
                    await self._configure(update, channel, AN=number, ACTIVE=0)
                    await self._configure(delete, channel, AN=number)
                case events.RefuseBelow(channel, number, packet):
                    packet = self._next_packet(channel, packet)
                    await self._configure(Command.UPD_RXSA, channel, AN=number, PN=packet)
                case events.Switch(number):
                    await self._set_link(self._index, _macsec({"ENCODING_SA": number}))
                case _:
                    assert_never(change)

    def _next_packet(self, channel: bytes, packet: int) -> int:
        """A receiver accepts from a window below the number that it expects next."""
        return max(1, packet if channel == OWN else packet + self._window)

    async def _set_up(self) -> None:
        bare = await self._bare()
        self.address = bytes(bare.get_attr("ADDRESS"))
        mtu = self._settings.mtu or bare.get_attr("MTU") - OVERHEAD
        if bare.get_attr("MTU") < mtu + OVERHEAD:
            with _explained(f"raise the MTU of {self._settings.interface} to {mtu + OVERHEAD}"):
                await self._set_link(bare["index"], {"MTU": mtu + OVERHEAD})
        with _explained(f"set up {self._name}"):
            self._index = await self._find_or_create(bare["index"])
            await self._set_link(self._index, {"MTU": mtu, **_macsec(self._policy)}, up=True)
            await self._generic.bind(messages.FAMILY, MacsecMessage)

    async def _find_or_create(self, parent: int) -> int:
        # These cannot be changed later.
        fixed = {
            "SCI": self.address + _PORT,
            "CIPHER_SUITE": messages.GCM_AES_XPN_256,
            "ICV_LEN": _ICV_BYTES,
        }
        if found := await self._get_link(self._name):
            info = found.get_attr("LINKINFO")
            if not info or info.get_attr("KIND") != "macsec" or found.get_attr("LINK") != parent:
                raise BackendError(
                    f"{self._name} exists, and is not a MACsec device on "
                    f"{self._settings.interface}: name another `device`"
                )
            if all(info.get_attr("DATA").get_attr(name) == fixed[name] for name in fixed):
                return int(found["index"])
            await self._link(RTM_DELLINK, {"IFNAME": self._name})
        attributes = {"IFNAME": self._name, "LINK": parent, **_macsec(fixed | self._policy)}
        await self._link(RTM_NEWLINK, attributes, NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL)
        (made,) = await self._link(RTM_GETLINK, {"IFNAME": self._name}, 0)
        return int(made["index"])

    async def _bare(self) -> Any:
        name = self._settings.interface
        if (bare := await self._get_link(name)) is None:
            raise BackendError(f"there is no interface {name}")
        if bare["type"] != _ETHERNET:
            raise BackendError(f"{name} does not carry Ethernet frames, as MACsec needs")
        return bare

    async def _check_address(self) -> None:
        if (await self._bare()).get_attr("ADDRESS") != self.address:
            raise BackendError(f"{self._settings.interface} has a new MAC address")

    async def _get_link(self, name: str) -> Any:
        with _explained(f"look up {name}"):
            try:
                (link,) = await self._link(RTM_GETLINK, {"IFNAME": name}, 0)
            except NetlinkError as error:
                if error.code != errno.ENODEV:
                    raise
                return None
        return link

    async def _set_link(self, index: int, attributes: dict[str, Any], up: bool = False) -> None:
        flags = _UP if up else 0
        await self._link(RTM_NEWLINK, attributes, index=index, flags=flags, change=flags)

    async def _link(
        self, kind: int, attributes: dict[str, Any], mode: int = NLM_F_ACK, **fields: int
    ) -> list[Any]:
        message = LinkMessage()
        message.update(fields | _nested(attributes))
        return await _request(self._route, message, kind, mode)

    async def _configure(self, command: Command, channel: bytes, **association: object) -> None:
        attributes: dict[str, Any] = {"IFINDEX": self._index}
        if channel != OWN:
            attributes["RXSC_CONFIG"] = {"SCI": (channel + _PORT)[:8]}
        if association:
            attributes["SA_CONFIG"] = association
        await self._command(command, attributes, NLM_F_ACK)

    async def _command(self, command: Command, attributes: dict[str, Any], mode: int) -> list[Any]:
        message = MacsecMessage()
        message.update(cmd=command, version=messages.VERSION, **_nested(attributes))
        return await _request(self._generic, message, self._generic.prid, mode)


async def _request(socket: Any, message: Any, kind: int, mode: int) -> list[Any]:
    return [each async for each in await socket.nlm_request(message, kind, NLM_F_REQUEST | mode)]


@contextlib.contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        cause = {
            errno.EPERM: "meshkeyd needs CAP_NET_ADMIN",
            errno.EOPNOTSUPP: "the kernel lacks MACsec (the module macsec)",
        }.get(error.code, os.strerror(error.code))
        raise BackendError(f"cannot {action}: {cause}") from None


def _nested(attributes: dict[str, Any]) -> dict[str, Any]:
    pairs = attributes.items()
    return {"attrs": [(name, _nested(v) if isinstance(v, dict) else v) for name, v in pairs]}


def _macsec(data: dict[str, Any]) -> dict[str, Any]:
    return {"LINKINFO": {"KIND": "macsec", "DATA": data}}


def _associations(reported: Any, window: int) -> dict[int, Association]:
    """One that is switched off gets a label that matches nothing, and so is replaced."""
    return {
        each.get_attr("AN"): Association(
            bytes(each.get_attr("KEYID")) if each.get_attr("ACTIVE") else bytes(16),
            max(0, each.get_attr("PN") - window),
        )
        for each in reported or ()
    }


def _drops(channel: bytes, stats: Any, reasons: dict[str, str]) -> Drops:
    return {(channel, reason): stats.get_attr(name) for name, reason in reasons.items()}
