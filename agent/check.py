"""`meshkeyd check`: what is wrong with this router, and what to do. It changes nothing."""

import asyncio
import os
import ssl
import stat
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Literal

from prometheus_client.samples import Sample

from ..protocol.fields import MAX_CORES
from ..protocol.manifest import Core, Manifest
from ..protocol.router import Router
from ..protocol.stored import NewerFormat
from . import clock
from .broker import why_mosquitto_is_confined
from .check_alarms import check_alarms
from .check_cards import check_cards
from .config import (
    BOOTSTRAP_FILE,
    KEY_FILE,
    Config,
    load_config,
    load_credentials,
    load_tls,
    read_password,
)
from .errors import InputError
from .probes import Unreachable, scrape, shake_hands
from .radio import Radios
from .radio.stations import ESTABLISHED, dump_stations
from .state import FolderStore

Area = Literal["config", "state", "daemon", "broker", "radio", "clock", "cores"]
Level = Literal["ok", "warning", "error"]

# Every router has asked for the next session before this little of the lead is left.
OVERDUE = 0.25

# Every way in which a check can fail: its code, and what to do.
ADVICE = {
    "bad_config": "Correct the file, or name another with --config.",
    "bad_credentials": "Put the files from `meshkey enroll` beside the config, and run this as a "
    "user who may read them.",
    "exposed_key": "Take the others' permissions away with chmod.",
    "no_backend": "Add a [[backend]] to the config.",
    "unreadable": "Run this as root, or as the daemon's user.",
    "newer_format": "Upgrade meshkeyd.",
    "damaged": "Check the storage. The daemon fetches a manifest and sessions again by itself.",
    "unwritable": "Free some space, or mount it for writing.",
    "revoked": "A revoked router cannot come back. Enrol it under a new name, with a new key.",
    "no_manifest": "Run `meshkey apply` on the controller. If that is done, see to this router's "
    "links, so that a neighbour can pass the manifest on.",
    "no_share": "Run `meshkey apply` on the controller, which deals new shares.",
    "not_running": "Start meshkeyd. If it runs, see that nothing else has the port of [metrics].",
    "problem": "The daemon tries again by itself once the cause is gone. Its log may say more.",
    "refused": "Nothing listens there. Start `meshkeyd broker` on that router, and check the port "
    "and `listen` of its [broker].",
    "no_route": "Check the address, the radio links and the mesh's routing.",
    "timeout": "That router is off, a link to it is down, or a firewall drops the port.",
    "unknown_host": "Use an IP address: names may not resolve while the backbone is down.",
    "blocked": "Check the address, and this router's firewall.",
    "not_tls": "Something else has that port, or the broker hangs. Run `meshkeyd broker` there.",
    "foreign": "One of the two was enrolled in another network. Compare their root.crt files.",
    "not_authorised": "That broker must trust this network's root.crt. `meshkeyd broker` does.",
    "confined": "Run that command. Under systemd, the broker then starts again by itself.",
    "no_firmware": "Install it and reboot. Debian has it in firmware-atheros, from "
    "non-free-firmware, or for a USB card in firmware-ath9k-htc. Ubuntu has linux-firmware.",
    "no_regdb": "Install wireless-regdb, run `iw reg reload`, and set the country.",
    "no_country": "Run `iw reg set DE`, with your own country's code. To make it last, put "
    "`options cfg80211 ieee80211_regdom=DE` in /etc/modprobe.d/country.conf.",
    "no_radio": "Bring the interface up in the mesh, or correct `interfaces` in [radio]. A router "
    "without radios has `interfaces = []`.",
    "no_peers": "Compare the channel, mesh id and key with a neighbour's. `meshkeyd links` shows "
    "peers that are not established.",
    "unreported": "Compare [radio] in the config with `meshkeyd links`.",
    "no_session": "It needs a quorum of cores, or a neighbour that has one. See to the cores.",
    "stopped": "The last key stays in use until a quorum is back. See to the cores.",
    "running_out": "The next session should have come by now. See to the cores.",
    "unsettled": "This is usual just after a start. If it lasts, see to the cores.",
    "no_quorum": "Bring cores back. If they are lost for good, run `meshkey apply`.",
    "no_answers": "Run `meshkeyd check` on the cores: their daemons may be down, or lack shares. "
    "If they are well, this router may be revoked, which it is not told.",
    "bad_partials": "That core is faulty or in the wrong hands. Inspect it, and see with "
    "`meshkey status` whether other routers say the same.",
    "missing_partials": "See with `meshkey status` whether other routers say the same, and what "
    "to do.",
    "in_grace": "Wait. The revoked router is out when the grace ends.",
    "revocations_fill": "`meshkey status` says what to do.",
    "twins": "Switch the copy off, and this ends within 11 minutes. To use the copy, delete its "
    "router.key and state folder, and enrol it under a new name.",
    "mute_link": "Restart wpa_supplicant or the radio at either end. Under macsec the peer may "
    "also be a stranger, a revoked router, or one whose meshkeyd is stopped.",
    "unproven_peer": "If it is one of your routers, start or upgrade its meshkeyd. If not, a "
    "router hands the key out: find and revoke that one.",
    "revoked_peer": "A router hands the key out: find and revoke that one.",
}
# Where each code of `check_alarms` belongs.
_ALARMS: dict[str, tuple[Area, Level]] = {
    "bad_partials": ("cores", "error"),
    "missing_partials": ("cores", "error"),
    "in_grace": ("state", "warning"),
    "revocations_fill": ("state", "warning"),
    "twins": ("daemon", "warning"),
    "mute_link": ("radio", "warning"),
    "unproven_peer": ("radio", "warning"),
    "revoked_peer": ("radio", "error"),
}


@dataclass(frozen=True)
class Finding:
    area: Area
    level: Level
    code: str
    message: str
    advice: str | None = None


def _fine(area: Area, message: str) -> Finding:
    return Finding(area, "ok", "ok", message)


def _fault(area: Area, code: str, message: str, level: Level = "error") -> Finding:
    return Finding(area, level, code, message, ADVICE[code])


class _Onlooker(FolderStore):
    """The daemon's state, of which nothing is written, moved or erased."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.faults: list[Finding] = []

    def read(self, name: str) -> bytes | None:
        try:
            if self.has_set_aside(name):
                message = f"a damaged {name} record was set aside in {self._folder}"
                self.faults.append(_fault("state", "damaged", message, "warning"))
            return super().read(name)
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def set_aside(self, name: str) -> None:
        self.faults.append(_fault("state", "damaged", f"{self._path(name)} is damaged"))

    def write(self, name: str, data: bytes) -> None:
        pass

    def erase_set_aside(self, name: str) -> None:
        pass


def diagnose(path: Path) -> Iterator[Finding]:
    """Checks that depend on something broken are left out."""
    try:
        config = load_config(path)
    except InputError as error:
        yield _fault("config", "bad_config", error.message)
        return
    try:
        identity, root = load_credentials(path.parent)
        tls = load_tls(path.parent)
        if (bootstrap := path.with_name(BOOTSTRAP_FILE)).exists():
            read_password(bootstrap)
    except (InputError, ssl.SSLError) as error:
        yield _fault("config", "bad_credentials", str(error))
        yield from _check_radios(config)
        return
    yield _fine("config", f"{path} is valid, and the certificate is that of {identity.name}")
    if (key := path.with_name(KEY_FILE)).stat().st_mode & stat.S_IROTH:
        yield _fault("config", "exposed_key", f"every user may read {key}", "warning")
    if not config.backend:
        yield _fault("config", "no_backend", "the key goes nowhere", "warning")

    store, router = _Onlooker(config.state_dir), None
    try:
        router = Router(identity, root, store, now=clock.now(), boot_id=clock.boot_id())
    except InputError as error:
        yield _fault("state", "unreadable", error.message)
    except NewerFormat as error:
        yield _fault("state", "newer_format", str(error))
    else:
        yield from store.faults
        yield from _check_state(router, config.state_dir)

    samples: list[Sample] = []
    where = f"{config.metrics.host}:{config.metrics.port}"
    try:
        samples = scrape(config.metrics.host, config.metrics.port)
    except Unreachable as error:
        yield _fault("daemon", "not_running", f"meshkeyd is not at {where}: {error}")
    else:
        yield _fine("daemon", f"meshkeyd answers at {where}")
    for text in _labels(samples, "meshkey_problem", "text"):
        yield _fault("daemon", "problem", text)
    gauges = {each.name.removeprefix("meshkey_"): each.value for each in samples}

    own = _check_broker("broker", "its own broker", config.broker.host, config.broker.port, tls)
    why = why_mosquitto_is_confined(config, path.parent) if own.code == "refused" else None
    yield _fault("broker", "confined", why) if why else own
    yield from _check_radios(config)
    if router and router.manifest:
        yield from _check_clock(router, router.manifest.body, gauges)
        yield from _check_cores(router.manifest.body, tls, gauges)
    for code, message in check_alarms(samples):
        area, level = _ALARMS[code]
        yield _fault(area, code, message, level)


def _labels(samples: list[Sample], name: str, label: str) -> list[str]:
    return [each.labels.get(label, "") for each in samples if each.name == name and each.value]


def _check_state(router: Router, folder: Path) -> Iterator[Finding]:
    disk = os.statvfs(folder) if folder.exists() else None
    if disk and (disk.f_flag & os.ST_RDONLY or (disk.f_blocks and not disk.f_bavail)):
        yield _fault("state", "unwritable", f"{folder} is on a disk that is full or read-only")
    me = router.identity
    if router.manifest is None:
        yield _fault("state", "no_manifest", "it has no manifest, so knows no cores", "warning")
    elif router.manifest.revokes(me.name, me.public_key):
        yield _fault("state", "revoked", f"{me.name} is revoked")
    elif router.role == "core" and not router.status(clock.now()).has_share:
        yield _fault("state", "no_share", f"{me.name} is a core, but has lost its share")
    else:
        yield _fine("state", f"manifest {router.manifest.body.version}: a {router.role} router")


def _check_broker(area: Area, whose: str, host: str, port: int, tls: ssl.SSLContext) -> Finding:
    try:
        shake_hands(host, port, tls)
    except Unreachable as error:
        return _fault(area, error.code, f"{whose} at {host}:{port}: {error}")
    return _fine(area, f"{whose} at {host}:{port} accepts our certificate")


def _check_radios(config: Config) -> Iterator[Finding]:
    if config.radio.interfaces == ():
        yield _fine("radio", "the config says that there is none")
        return
    for code, message in check_cards():  # Warnings: the mesh may be on a card that needs none.
        yield _fault("radio", code, message, "warning")
    dump = asyncio.run(dump_stations(config.radio.interfaces))
    only_cables = config.radio.interfaces is None and not dump.devices and config.link
    for problem in dump.problems:
        yield _fault("radio", "no_radio", problem, "warning" if only_cables else "error")
    for device in dump.devices:
        peers = sum(each.state == ESTABLISHED for each in device.stations)
        message = f"{device.name}: {peers} of {len(device.stations)} peers are established"
        if peers:
            yield _fine("radio", message)
        elif device.frequency_mhz or device.stations:  # else it is among the problems
            yield _fault("radio", "no_peers", message)
    for problem in Radios(config.radio).report(replace(dump, problems=()), 0.0).problems:
        yield _fault("radio", "unreported", problem, "warning")


def _check_clock(router: Router, manifest: Manifest, gauges: dict[str, float]) -> Iterator[Finding]:
    """Network time, as the daemon has it or else as it was stored. The time of day is not used."""
    stored = router.status(clock.now())
    left = gauges.get("key_material_seconds", stored.seconds_left)
    span = f"key material for {timedelta(seconds=round(left))}"
    if not (left or gauges.get("session") or stored.newest):
        yield _fault("clock", "no_session", "network time has not begun: it holds no session")
    elif not left:
        yield _fault("clock", "stopped", "network time has stopped: key material has run out")
    elif left < manifest.generation.schedule.lead * OVERDUE:
        yield _fault("clock", "running_out", f"there is only {span}", "warning")
    elif not gauges.get("clock_settled", stored.settled):
        yield _fault("clock", "unsettled", f"network time is not settled; {span}", "warning")
    else:
        yield _fine("clock", f"network time is settled; {span}")


def _check_cores(
    manifest: Manifest, tls: ssl.SSLContext, gauges: dict[str, float]
) -> Iterator[Finding]:
    def probe(core: Core) -> Finding:
        peer = core.peer
        return _check_broker("cores", f"{peer.name}'s broker", peer.host, peer.port, tls)

    with ThreadPoolExecutor(MAX_CORES) as pool:
        found = list(pool.map(probe, manifest.cores))
    yield from found
    reached = sum(each.level == "ok" for each in found)
    count = f"{reached} of {len(found)} cores are in reach; a quorum is {manifest.threshold}"
    if reached < manifest.threshold:
        yield _fault("cores", "no_quorum", count)
    elif gauges.get("quorum_reachable") == 0:
        yield _fault("cores", "no_answers", f"{count}, but the daemon's last round heard fewer")
    else:
        yield _fine("cores", count)
