"""What a router's card can do, and on which channel it is, from the output of `iw`.

The output comes from a router and may be anything. What cannot be read counts as absent.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

MESH, ACCESS_POINT, STATION = "mesh point", "AP", "managed"

# The first and last frequency of each run of channels that 802.11 joins into wider ones.
_RUNS = ((5180, 5320), (5500, 5720), (5745, 5885), (5955, 7115))
_EXAMPLES = "as in 6, 2437, 36, 5180/80 or 6/40+"


class Channel(msgspec.Struct, frozen=True):
    frequency_mhz: int
    width_mhz: int
    center_mhz: int | None
    """None up to 20 MHz, where it is the frequency itself."""
    ht: bool


@dataclass(frozen=True)
class Card:
    """Which of meshkey's interfaces fit beside those that the user runs."""

    mesh: bool
    access_point: bool
    client: bool
    loses: str | None
    """A sentence, unless the access point and the client fit at the same time."""
    alternates: bool = False
    """One interface is the access point and the client in turn."""
    other_beacons: bool = False
    """The user has an access point or another mesh on this card."""


def read_channel(iw_dev_info: str) -> Channel | None:
    """None for an interface that is on no channel. 80+80 MHz is read as its first half."""
    found = re.search(
        r"^[ \t]*channel \d+ \((\d{3,5})(?:\.\d+)? MHz\), width: (\d{1,3})(?:\+80)? MHz"
        r"( \(no HT\))?(?:, center1: (\d{3,5})\b)?",
        iw_dev_info,
        re.MULTILINE | re.ASCII,
    )
    if not found:
        return None
    frequency, width = int(found[1]), int(found[2])
    center = int(found[4]) if width > 20 and found[4] else None
    channel = Channel(frequency, width, center, ht=width >= 20 and not found[3])
    try:
        return channel if parse_channel(describe_channel(channel)) == channel else None
    except ValueError:
        return None


def parse_channel(text: str) -> Channel:
    """A channel's number or frequency, and after a slash its width, which is 20 MHz by default."""
    found = re.fullmatch(r"(\d{1,5})(?:/(noht|\d{1,3})([+-])?)?", text.strip().lower(), re.ASCII)
    if not found:
        raise ValueError(f"{text!r} is no channel: give its number or frequency, {_EXAMPLES}")
    frequency, side = _frequency(int(found[1])), found[3]
    width = 20 if found[2] in (None, "noht") else int(found[2])
    if width not in (5, 10, 20, 40, 80, 160):
        raise ValueError(f"no channel is {width} MHz wide: give 20, 40, 80, 160 or noht")
    if side and width != 40:
        raise ValueError(f"only a width of 40 MHz takes a {side}")
    center = _center(frequency, width, side) if width > 20 else None
    return Channel(frequency, width, center, ht=width >= 20 and found[2] != "noht")


def describe_channel(channel: Channel) -> str:
    width = "noht" if channel.width_mhz == 20 and not channel.ht else channel.width_mhz
    side = ""
    if channel.width_mhz == 40 and channel.center_mhz:
        side = "+" if channel.center_mhz > channel.frequency_mhz else "-"
    return f"{channel.frequency_mhz}/{width}{side}"


def _frequency(number: int) -> int:
    if 1 <= number <= 14:
        return 2484 if number == 14 else 2407 + 5 * number
    frequency = 5000 + 5 * number if number <= 177 else number
    runs = [range(first, last + 1, 20) for first, last in _RUNS]
    if not any(frequency in each for each in (range(2412, 2473, 5), [2484], *runs)):
        raise ValueError(f"{number} is neither a Wi-Fi channel nor the frequency of one in MHz")
    return frequency


def _center(frequency: int, width: int, side: str | None) -> int:
    if frequency < 5000:
        if width > 40:
            raise ValueError(f"a channel at 2.4 GHz is at most 40 MHz wide, not {width}")
        centers = [each for each in (frequency - 10, frequency + 10) if 2422 <= each <= 2462]
    else:
        first, last = next(run for run in _RUNS if run[0] <= frequency <= run[1])
        lowest = frequency - (frequency - first) % width
        centers = [lowest + width // 2 - 10] if lowest + width - 20 <= last else []
    if side:
        centers = [each for each in centers if (each > frequency) == (side == "+")]
    if not centers:
        raise ValueError(f"{frequency} MHz is part of no channel of width {width}{side or ''}")
    if len(centers) > 1:
        raise ValueError(f"say on which side of {frequency} MHz the second half is: 40+ or 40-")
    return centers[0]


def read_country(iw_reg_get: str, phy: str) -> str | None:
    """The country that holds for `phy`, as in "phy0". None for the world domain."""
    sections = re.findall(
        r"^(global|phy#\d+)( \(self-managed\))?\r?\ncountry (\S\S):", iw_reg_get, re.MULTILINE
    )
    countries = {name.replace("#", ""): code for name, _, code in sections}
    own = phy.replace("#", "")
    self_managed = any(name.replace("#", "") == own and mark for name, mark, _ in sections)
    # A card's own entry is otherwise its factory setting, which only narrows the system's.
    codes = [countries.get(each, "") for each in ([own] if self_managed else ["global", own])]
    return next((each for each in codes if re.fullmatch("[A-Z]{2}", each)), None)


def read_card(iw_phy_info: str, others: Sequence[str]) -> Card:
    """`others` are the types, as iw names them, of the user's other interfaces that are up."""
    modes = _items(iw_phy_info, "Supported interface modes:")
    free = _items(iw_phy_info, "software interface modes (can always be added):")
    combinations = _items(iw_phy_info, "valid interface combinations:")
    beside = [each for each in others if each not in free]

    def fits(*extra: str) -> bool:
        wanted = Counter([MESH, *beside, *extra])
        return {MESH, *extra} <= set(modes) and (
            wanted.total() == 1 or any(_allows(each, wanted) for each in combinations)
        )

    if not fits():
        why = "runs no mesh beside its other interfaces" if MESH in modes else "has no mesh mode"
        return Card(False, False, False, f"The card {why}.")
    access_point, client = fits(ACCESS_POINT), fits(STATION)
    alternates = access_point and client and not fits(ACCESS_POINT, STATION)
    loses = _LOSSES[access_point, client] if alternates or not (access_point and client) else None
    other_beacons = bool({ACCESS_POINT, MESH, "P2P-GO"}.intersection(beside))
    return Card(True, access_point, client, loses, alternates, other_beacons)


# By whether an access point fits, and whether a client does.
_LOSSES = {
    (True, True): "The card has room for only one more interface, so the router cannot help a "
    "neighbour that has lost the key while it is asking for the key itself.",
    (True, False): "The card has no room for a client, so once the router has lost the key, it "
    "comes back only over a cable or another radio.",
    (False, True): "The card has no room for an access point, so the router cannot help a "
    "neighbour that has lost the key.",
    (False, False): "The card has no room for another interface, so the router cannot help a "
    "neighbour, and once it has lost the key it comes back only over a cable or another radio.",
}


def _items(iw_phy_info: str, heading: str) -> list[str]:
    """The list under a heading. Each item begins with a star, and may take several lines."""
    _, _, rest = iw_phy_info.partition(f"\t{heading}")
    items: list[list[str]] = []
    for line in rest.splitlines()[1:]:
        if line.startswith("\t\t * "):
            items.append([])
        elif line and not line.startswith("\t\t"):
            break
        if items:
            items[-1] += line.removeprefix("\t\t * ").split()
    return [" ".join(words) for words in items]


def _allows(combination: str, wanted: Counter[str]) -> bool:
    """As the kernel judges "#{ managed } <= 1, #{ AP, mesh point } <= 8, total <= 8"."""
    total = re.search(r"total <= (\d{1,9})", combination)
    limits = [
        (types.split(", "), int(most))
        for types, most in re.findall(r"#\{ ([^{}]*) \} <= (\d{1,9})", combination)
    ]
    return (
        total is not None
        and wanted.total() <= int(total[1])
        and all(any(kind in types for types, _ in limits) for kind in wanted)
        and all(sum(wanted[kind] for kind in types) <= most for types, most in limits)
    )


def why_not_channel(iw_phy_info: str, channel: Channel, country: str | None) -> str | None:
    """Why the card could not start a mesh there once `country` is set."""
    frequency = channel.frequency_mhz
    flags = {
        int(mhz): rest
        for mhz, rest in re.findall(r"\* (\d{3,5})(?:\.\d+)? MHz \[\d+\](.*)", iw_phy_info)
    }
    if frequency not in flags:
        bands = sorted({_band(each) for each in flags if 2400 < each < 7200})
        if _band(frequency) in bands or not bands:
            return f"the card has no channel at {frequency} MHz"
        return f"the card has no {_band(frequency)} GHz band, only {' and '.join(bands)} GHz"
    # The flags are those of the domain that the card is in now, which a country replaces.
    closed = re.search("disabled|no IR|passive scan|no ibss", flags[frequency])
    if country is None and (frequency > 5000 or closed):
        return f"the card may not start a network at {frequency} MHz until it is given a country"
    needs = "VHT Capabilities" if channel.width_mhz > 40 else "HT20/HT40"
    if channel.width_mhz > 20 and frequency < 5950 and needs not in iw_phy_info:
        return f"the card has no channels that are {channel.width_mhz} MHz wide"
    return None


def _band(frequency: int) -> str:
    return "2.4" if frequency < 4000 else "5" if frequency < 5950 else "6"
