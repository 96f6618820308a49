"""Every fault that `meshkeyd check` can find, and what to do about it."""

from dataclasses import dataclass
from typing import Literal

Area = Literal["config", "state", "daemon", "broker", "radio", "clock", "cores"]
Level = Literal["ok", "warning", "error"]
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
ALARMS: dict[str, tuple[Area, Level]] = {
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
    """One line of `meshkeyd check`."""

    area: Area
    level: Level
    code: str
    message: str
    advice: str | None = None


def fine(area: Area, message: str) -> Finding:
    return Finding(area, "ok", "ok", message)


def fault(area: Area, code: str, message: str, level: Level = "error") -> Finding:
    return Finding(area, level, code, message, ADVICE[code])
