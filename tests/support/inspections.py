"""What `look.sh` prints on made-up routers. tests/vm/test_takeover.py runs it on real systems."""

import json

from meshkey.controller.adoption.inspection import PACKAGES, Inspection
from support.iw_output import ATH9K

SUPPLICANT = 'network={\n\tssid="roofs"\n\tmode=5\n\tsae_password="a \\"secret\\" word"\n}\n'


def mac(number):
    return f"02:00:00:00:{number:02x}:00"


def sections(number, peers=(), routing="babel"):
    """Router 1 is reached by cable. With no `routing` it is unboxed."""
    own = {"local": f"10.0.0.{number}", "scope": "global"}
    wlan = {"ifname": "wlan0", "address": mac(number), "mtu": 1500, "flags": ["UP"]}
    links = [wlan | {"addr_info": [own] if routing else []}]
    if routing == "batman":
        bat = {"ifname": "bat0", "linkinfo": {"info_kind": "batadv"}, "addr_info": [own]}
        links = [wlan | {"master": "bat0"}, bat]
    wired = number == 1 or not routing
    found = {
        "hostname": f"r{number}.example.org\n",
        "machine": "aarch64\n",
        "kernel": "6.1.0-13-arm64\n",
        "connection": f"192.168.1.10 4242 {'192.168.1' if wired else '10.0.0'}.{number} 22\n",
        "arch": "arm64\n",
        "systemd": "/run/systemd/system\n",
        "libc": "glibc 2.36\n",
        "packages": "".join(f"installed {each} 3.11.2-1\n" for each in PACKAGES),
        "space": "Filesystem Blocks Used Available Capacity Mounted on\n/dev/a 9 9 800000 9% /\n",
        "macsec": "yes\n",
        "aes": "aes\n",
        "interfaces": json.dumps(links),
        "route": json.dumps([{"dev": "eth0" if wired else links[-1]["ifname"]}]),
        "regulatory": "global\ncountry DE: DFS-ETSI\n",
        "phy wlan0": "phy0\n",
        "card phy0": ATH9K,
        "info wlan0": "Interface wlan0\n\ttype managed\n",
    }
    if routing:
        found |= {
            "info wlan0": "Interface wlan0\n\ttype mesh point\n"
            "\tchannel 36 (5180 MHz), width: 40 MHz, center1: 5190 MHz\n",
            "stations wlan0": "".join(f"Station {mac(n)}\n\tmesh plink:\tESTAB\n" for n in peers),
            "parameters wlan0": f"mesh_fwding = {int(routing == '802.11s')}\n",
            "scan wlan0": f"BSS {mac(99)}(on wlan0)\n\tMESH ID: a stranger's\n"
            + "".join(f"BSS {mac(n)}(on wlan0)\n\tMESH ID: d\\xc3\\xa4cher\n" for n in peers),
        }
    if routing == "babel":
        found |= {
            "babeld 7": "babeld\0-D\0-c\0babel.conf\0wlan0\0",
            "folder 7": "/etc/net\n",
            "file 7 babel.conf": "default hello-interval 8\n",
        }
    if routing == "802.11s":
        found |= {
            "wpa_supplicant 8": "wpa_supplicant\0-Biwlan0\0-c/etc/mesh.conf\0",
            "file 8 /etc/mesh.conf": SUPPLICANT,
        }
    return found


def inspection(found):
    return Inspection(
        "".join(f"\nmark {heading}\n{text}" for heading, text in found.items()), "mark"
    )
