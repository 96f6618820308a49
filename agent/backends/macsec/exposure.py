"""What a stranger on the bare link can get at, below MACsec, and what to do about it."""

import errno
import socket
import struct

from ...netlink import unpack
from . import MacsecBackend, firewall
from .queries import Attributes, ask, text

_RULES = "/usr/share/meshkey/examples/macsec/bare-link.nft"

# From linux/rtnetlink.h, if_link.h, genetlink.h and nl80211.h.
_LINK = struct.Struct("=HHiII")  # family, type, index, flags, change
_GET_LINK, _IFNAME, _MASTER, _ETHERNET, _HAS_CARRIER = 18, 3, 10, 1, 1 << 16
_NETLINK_GENERIC, _CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 16, 3, 1, 2
_GET_MESH_CONFIG, _IFINDEX, _MESH_CONFIG, _FORWARDING = 28, 3, 35, 19
# A kernel without Wi-Fi, a cable, a radio that is no mesh point, and one that has just gone down.
_NO_MESH = (errno.ENOENT, errno.ENODEV, errno.EOPNOTSUPP, errno.ENETDOWN)


def exposure(settings: MacsecBackend) -> str | None:
    """It waits for the kernel, which a radio's driver can keep busy for seconds.

    All of it together must fit the 400 characters of a problem in `meshkey status`.
    """
    name = settings.interface
    try:
        openings = _openings(settings)
    except OSError as error:
        if error.errno == errno.ENODEV:  # The link reports a missing interface itself.
            return None
        return f"cannot tell whether {name} is open to strangers: {error.strerror or error}"
    return " ".join([f"{name} is open to strangers.", *openings]) if openings else None


def _openings(settings: MacsecBackend) -> list[str]:
    name, openings = settings.interface, []
    ((head, link),) = ask(socket.NETLINK_ROUTE, _GET_LINK, bytes(_LINK.size), {_IFNAME: text(name)})
    _, kind, index, flags, _ = _LINK.unpack(head)
    if kind != _ETHERNET:
        return []
    if _MASTER in link and not firewall.closes_to_all_frames(name):
        master = socket.if_indextoname(*struct.unpack("=I", link[_MASTER]))
        openings.append(
            f"It is a port of {master}: run `ip link set {name} nomaster`, and add "
            f"{settings.device_name} instead."
        )
    if not settings.own_firewall and not firewall.closes(name):
        openings.append(
            f"No firewall closes it: name it in a copy of {_RULES} and load that with `nft -f`, "
            "or set `own_firewall = true`."
        )
    # Until it has joined a mesh it has no carrier, and the kernel reports only defaults.
    if flags & _HAS_CARRIER and _forwards(index):
        openings.append(f"It has mesh_fwding=1: run `iw dev {name} set mesh_param mesh_fwding=0`.")
    return openings


def _forwards(index: int) -> bool:
    try:
        family = _generic(_CONTROLLER, _GET_FAMILY, {_FAMILY_NAME: text("nl80211")})
        (nl80211,) = struct.unpack("=H", family[_FAMILY_ID])
        mesh = _generic(nl80211, _GET_MESH_CONFIG, {_IFINDEX: struct.pack("=I", index)})
    except OSError as error:
        if error.errno not in _NO_MESH:
            raise
        return False
    return any(unpack(mesh[_MESH_CONFIG])[_FORWARDING])


def _generic(family: int, command: int, given: Attributes) -> Attributes:
    ((_, answer),) = ask(_NETLINK_GENERIC, family, bytes([command, 1, 0, 0]), given)
    return answer
