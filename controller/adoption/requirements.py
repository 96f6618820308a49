"""Why a router cannot take part, or cannot have a back end. A reason says what to do."""

import re

from ...protocol.wire.cutover import MAX_DWELL_SECONDS
from ..packaging import ARCHITECTURES, PYTHON_MINORS
from .inspection import PACKAGES, Inspection, Process, Radio, mesh_network

# The package, unpacked and as it arrives, and what is written beside it while dpkg replaces it.
PACKAGE_KIB = 45 << 10
# Debian's packages, with their downloads and lists. Python is most of it.
DEBIAN_KIB, PYTHON_KIB = 100 << 10, 40 << 10
LEAST_LIBC = (2, 36)
# Before it, a MACsec device's new MAC address also changed its channel's identifier.
LEAST_MACSEC_KERNEL = (6, 1)
MAX_RADIO_MTU, MACSEC_BYTES = 2304, 32
# By when Babel has given up a silent neighbour, and batman-adv has found a better one.
BABEL_HELLOS, BATMAN_MESSAGES = 12, 20
LEAST_DWELL_SECONDS = 10


def missing_packages(inspection: Inspection, backend: str | None) -> list[str]:
    needed = (each for each in PACKAGES if each != "wpasupplicant" or backend == "sae")
    return [each for each in needed if each not in inspection.installed]


def why_no_system(inspection: Inspection) -> str | None:
    machine, arch = inspection.word("machine"), inspection.word("arch")
    if machine.startswith(("mips", "ppc", "armv5", "armv6")) or arch not in ("", *ARCHITECTURES):
        return (
            f"its CPU is {machine} ({arch or 'no dpkg'}); meshkeyd runs on x86-64, ARMv7 and ARM64"
        )
    if not (arch and inspection.word("systemd")):
        return "adopt needs Debian or its kin, under systemd; docs/tasks/openwrt.md has another way"
    if inspection.version("libc") < LEAST_LIBC:
        return "its system is older than Debian 12: upgrade it"
    return None


def why_no_install(
    inspection: Inspection, host: str, backend: str | None, *, installs: bool
) -> str | None:
    missing = missing_packages(inspection, backend)
    if missing and not inspection.word("fetches"):
        return (
            f"it lacks Debian's {', '.join(missing)}, and cannot fetch them. Give it a way to its "
            f"mirror, or lend it yours: log in with `ssh -R 1080 {host}`, and there run as root "
            "`export http_proxy=socks5h://localhost:1080 https_proxy=socks5h://localhost:1080; "
            f"apt-get update; apt-get install {' '.join(missing)}`"
        )
    if inspection.python_minor not in PYTHON_MINORS:
        has = f"3.{inspection.python_minor}" if inspection.python_minor else "unknown"
        return f"its Python is {has}; meshkeyd needs 3.{PYTHON_MINORS[0]} to 3.{PYTHON_MINORS[-1]}"
    needed = (
        PACKAGE_KIB * installs + DEBIAN_KIB * bool(missing) + PYTHON_KIB * ("python3" in missing)
    )
    if (free := inspection.free_kib) is not None and free < needed:
        return f"it has {free >> 10} MiB free, and needs {needed >> 10} MiB: free some space"
    return None


def babeld_on(inspection: Inspection, radio: Radio) -> Process | None:
    statement = re.compile(rf'(?m)^[ \t]*interface\s+"?{re.escape(radio.name)}"?(\s|$)')
    for babeld in inspection.processes("babeld"):
        texts = (*babeld.configs.values(), *babeld.values("-C"))
        if radio.name in babeld.words or any(map(statement.search, texts)):
            return babeld
    return None


def routing(inspection: Inspection, radio: Radio) -> str:
    if radio.master_kind == "batadv":
        return "batman-adv"
    if babeld_on(inspection, radio):
        return "Babel"
    return "802.11s" if radio.forwards or not radio.meshed else "its own routes"


def dwell(inspection: Inspection, radio: Radio) -> float:
    """How long its routing takes to follow a step of the cutover."""
    seconds = BATMAN_MESSAGES * inspection.originator_seconds(radio)
    if babeld := babeld_on(inspection, radio):
        texts = "\n".join([*babeld.configs.values(), *babeld.values("-C")])
        said = re.findall(r"(?m)^[^#\n]*\bhello-interval\s+(\S+)", texts) + babeld.values("-h")
        hellos = [float(each) for each in said if re.fullmatch(r"[0-9]{1,4}(\.[0-9]{1,4})?", each)]
        seconds = BABEL_HELLOS * max([4.0, *hellos])
    return min(max(seconds, LEAST_DWELL_SECONDS), MAX_DWELL_SECONDS)


def why_not_macsec(inspection: Inspection, radio: Radio) -> str | None:
    if routing(inspection, radio) not in ("Babel", "batman-adv") or radio.master_kind not in (
        "",
        "batadv",
    ):
        return f"macsec needs babeld or batman-adv right on {radio.name}"
    if len(inspection.processes("babeld")) > 1:
        return "it runs more than one babeld"
    babeld = babeld_on(inspection, radio)
    if babeld and not re.fullmatch(r"/etc(/[\w+-][\w.+-]*)+", next(iter(babeld.configs)), re.ASCII):
        return "macsec must add to babeld's first config file, and may do that only under /etc"
    if not inspection.word("macsec"):
        return "its kernel has no macsec module"
    if inspection.version("kernel") < LEAST_MACSEC_KERNEL:
        return "macsec needs Linux 6.1 or later"
    if radio.leased:
        return f"{radio.name} gets its address by DHCP, which macsec would shut out"
    if not 1280 <= radio.mtu <= MAX_RADIO_MTU - MACSEC_BYTES:
        return f"macsec needs an MTU from 1280 to {MAX_RADIO_MTU - MACSEC_BYTES} on {radio.name}"
    return None


def against_macsec(inspection: Inspection, radio: Radio) -> str | None:
    """It would work, but `sae` suits better."""
    if not inspection.word("aes"):
        return "its CPU has no AES instructions, so macsec would slow its links"
    if inspection.firewall_names(radio.name):
        return f"its firewall names {radio.name}, and under macsec must name sec-{radio.name} too"
    return None


def why_not_sae(inspection: Inspection, radio: Radio) -> str | None:
    """The keeper must be able to end what runs the interface now, and to start that again."""
    if inspection.is_managed(radio.name):
        return f"NetworkManager runs {radio.name}: make it unmanaged there"
    if radio.supplicant and len(radio.supplicant.values("-i")) > 1:
        return f"one wpa_supplicant runs {radio.name} and other interfaces: give it one of its own"
    if radio.supplicant and radio.meshed and not mesh_network(radio.supplicant):
        return f"the wpa_supplicant of {radio.name} has its mesh in no config file, to go back to"
    if radio.protected and not radio.supplicant:
        return f"{radio.name} is run by something else than a `wpa_supplicant -i {radio.name}`"
    return None
