"""What a card needs of the system: its firmware, the regulatory database and a country.

Each fault is a code of `meshkeyd check` and a message.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from ..radio.nl80211 import Nl80211

# Atheros cards by their modalias, and where under /lib/firmware their driver looks.
_FIRMWARE = {
    "pci:v0000168Cd0000003C|pci:v00000777d000011AC": "ath10k/QCA988X",
    "pci:v0000168Cd00000050": "ath10k/QCA9887",
    "pci:v0000168Cd00000056": "ath10k/QCA9888",
    "pci:v0000168Cd00000040": "ath10k/QCA99X0",
    "pci:v0000168Cd00000046": "ath10k/QCA9984",
    "pci:v0000168Cd000000(3E|41)": "ath10k/QCA6174",
    "pci:v0000168Cd00000042": "ath10k/QCA9377",
    "of:.*qcom,ipq4019-wifi": "ath10k/QCA4019",
    "pci:v000017CBd00001101": "ath11k/QCA6390",
    "pci:v000017CBd00001103": "ath11k/WCN6855",
    "pci:v000017CBd00001104": "ath11k/QCN9074",
    "of:.*qcom,ipq5018-wifi": "ath11k/IPQ5018",
    "of:.*qcom,ipq6018-wifi": "ath11k/IPQ6018",
    "of:.*qcom,ipq8074-wifi": "ath11k/IPQ8074",
    "usb:v0CF3p9271": "**/htc_9271*",
    "usb:v0CF3p701[05]": "**/htc_7010*",
}


def check_cards(root: Path = Path("/")) -> Iterator[tuple[str, str]]:
    firmware = root / "lib/firmware"

    def is_installed(pattern: str) -> bool:
        folders = (firmware, firmware / "updates")
        return any(file.exists() for folder in folders for file in folder.glob(pattern))

    # A card without its firmware has no interface, so only its bus knows of it.
    for device, alias in _devices(root):
        for pattern, needed in _FIRMWARE.items():
            if re.match(pattern, alias) and not is_installed(needed):
                name = needed.strip("*/")
                yield "no_firmware", f"the card at {device} lacks its firmware, {name}"
    if not any((root / "sys/class/ieee80211").glob("*")):
        return
    if not is_installed("regulatory.db") and not is_installed("regulatory.db.[xz]*"):
        yield "no_regdb", f"there is no {firmware}/regulatory.db, so no country can be set"
    with contextlib.suppress(OSError):  # the reading of the radios names that
        # 98 stands for what two countries have in common.
        if any(not (each.isalpha() or each == "98") for each in Nl80211().countries()):
            yield "no_country", "no country is set, so a card may not start a network at 5 GHz"


def _devices(root: Path) -> Iterator[tuple[str, str]]:
    for bus in ("pci", "usb", "platform"):
        for file in sorted((root / "sys/bus" / bus).glob("devices/*/modalias")):
            with contextlib.suppress(OSError):
                yield file.parent.name, file.read_text(errors="replace")
