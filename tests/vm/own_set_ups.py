"""Meshes as their operators had them before meshkey: the files of each router of the bench."""

from pathlib import Path

from vm.bench import NUMBERS

PASSWORD = "one password for ever"
MESH_ID = "hill town"

_SUPPLICANT = f"""\
network={{
	ssid="{MESH_ID}"
	mode=5
	frequency=2437
	key_mgmt=SAE
	ieee80211w=2
	sae_password="{PASSWORD}"
}}
"""
# Debian's, without its wait for udev, which a container lacks, and with a habit of some users.
_SUPPLICANT_UNIT = """\
[Unit]
Before=network.target
Wants=network.target

[Service]
ExecStart=/sbin/wpa_supplicant -c/etc/wpa_supplicant/wpa_supplicant-wlan0.conf -iwlan0
ExecStopPost=ip link set wlan0 down
"""
_UNIT = """\
[Unit]
Wants=network.target
After=network-pre.target
Before=network.target babeld.service

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -e /etc/mesh-up
"""
_JOIN = f"""\
iw wlan0 set type mp
ip link set wlan0 up
iw wlan0 mesh join '{MESH_ID}' freq 2437 HT20
iw wlan0 set mesh_param mesh_ttl=17
"""
_NETWORK = """\
[Match]
Name=wlan0

[Network]
Address=10.0.0.{0}/24
Address=fd00::{0}/64
ConfigureWithoutCarrier=yes
IPv6AcceptRA=no
"""
_WAY_BACK = "\n[Route]\nDestination=192.168.1.0/24\nGateway=10.0.0.1\n"


def _enabled(unit, file=None):
    target = Path("/lib/systemd/system", file) if file else Path("/etc/systemd/system", unit)
    return {f"etc/systemd/system/multi-user.target.wants/{unit}": target}


def _script(text):
    return {"etc/mesh-up": text, "etc/systemd/system/mesh.service": _UNIT} | _enabled(
        "mesh.service"
    )


def _forwarding(name):
    return {"etc/sysctl.d/50-router.conf": "net.ipv4.ip_forward = 1\n"} if name == "roof" else {}


def with_a_password(name):
    """wpa_supplicant and systemd-networkd. 802.11s forwards."""
    return {
        "etc/wpa_supplicant/wpa_supplicant-wlan0.conf": _SUPPLICANT,
        "etc/systemd/network/mesh.network": _NETWORK.format(NUMBERS[name])
        + _WAY_BACK * (name != "roof"),
        "etc/systemd/system/wpa_supplicant@wlan0.service": _SUPPLICANT_UNIT,
        **_enabled("wpa_supplicant@wlan0.service"),
        **_enabled("systemd-networkd.service", "systemd-networkd.service"),
        **_forwarding(name),
    }


def under_babel(name):
    """Open, and with 802.11s's forwarding left on, as it is by default."""
    script = f"""{_JOIN}\
ip address add 10.0.0.{NUMBERS[name]}/32 dev wlan0
ip address add fd00::{NUMBERS[name]}/64 dev wlan0 nodad
ip route add 172.16.0.0/24 dev wlan0
"""
    config = "redistribute local ip 10.0.0.0/24 allow\nredistribute local deny\n"
    wired = "redistribute ip 192.168.1.0/24 proto 2 allow\n" * (name == "roof")
    return _script(script) | {
        "etc/babeld.conf": f"interface wlan0 type wireless\n{wired}{config}",
    }


def under_batman(name, join=_JOIN):
    script = f"""{join}\
iw wlan0 set mesh_param mesh_fwding=0
ip link set wlan0 mtu 1560
[ -e /sys/class/net/bat0 ] || ip link add bat0 type batadv
ip link set wlan0 master bat0
ip link set bat0 address 02:ba:00:00:00:0{NUMBERS[name]} up
ip address replace 10.0.0.{NUMBERS[name]}/24 dev bat0
ip address replace fd00::{NUMBERS[name]}/64 dev bat0 nodad
"""
    way_back = "ip route replace 192.168.1.0/24 via 10.0.0.1\n" * (name != "roof")
    return _script(script + way_back) | _forwarding(name)


def under_batman_with_a_password(name):
    """Its wpa_supplicant has no unit of its own, as under ifupdown."""
    join = """\
wpa_supplicant -B -i wlan0 -c /etc/mesh.conf
for _ in $(seq 100); do iw wlan0 set mesh_param mesh_ttl=17 && break; sleep 0.1; done
"""
    return under_batman(name, join) | {"etc/mesh.conf": _SUPPLICANT}
