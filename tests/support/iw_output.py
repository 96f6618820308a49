"""What `iw phy X info` prints for real cards, after the tables in Linux 6.1's drivers."""


def _phy_info(modes, combination, frequencies, capabilities=""):
    return (
        "Wiphy phy0\n\tSupported interface modes:\n"
        + "".join(f"\t\t * {each}\n" for each in modes)
        + f"\tBand 1:\n\t\tCapabilities: 0x19ef\n\t\t\tHT20/HT40\n{capabilities}\t\tFrequencies:\n"
        + "".join(f"\t\t\t* {each}\n" for each in frequencies)
        + "\tsoftware interface modes (can always be added):\n\t\t * AP/VLAN\n\t\t * monitor\n"
        + f"\tvalid interface combinations:\n\t\t * {combination}\n"
        + "\tHT Capability overrides:\n\t\t * MCS: ff ff ff ff ff ff ff ff ff ff\n"
    )


_MODES = ["managed", "AP", "AP/VLAN", "monitor", "mesh point"]
_LOW = ["2412 MHz [1] (20.0 dBm)", "2437 MHz [6] (20.0 dBm)", "2472 MHz [13] (20.0 dBm) (no IR)"]
_HIGH = [
    "5180.0 MHz [36] (20.0 dBm) (no IR)",
    "5260.0 MHz [52] (20.0 dBm) (no IR, radar detection)",
]

ATH9K = _phy_info(
    _MODES,
    "#{ managed } <= 2048, #{ AP, mesh point } <= 8, #{ P2P-client, P2P-GO } <= 1, "
    "#{ IBSS } <= 1,\n\t\t   total <= 2048, #channels <= 1, STA/AP BI must match",
    _LOW + _HIGH,
)
ATH10K = _phy_info(
    _MODES,
    "#{ AP, mesh point } <= 8, #{ managed } <= 1,\n\t\t   total <= 8, #channels <= 1, "
    "STA/AP BI must match, radar detect widths: { 20 MHz (no HT), 20 MHz, 40 MHz, 80 MHz }\n",
    _HIGH,
    "\t\tVHT Capabilities (0x338001b2):\n",
)
ATH9K_HTC = _phy_info(
    _MODES,
    "#{ managed, P2P-client } <= 2, #{ AP, mesh point, P2P-GO } <= 2,\n"
    "\t\t   total <= 2, #channels <= 1",
    _LOW,
)
QCA6390 = _phy_info(
    ["managed", "AP"], "#{ managed } <= 1, #{ AP } <= 16,\n\t\t   total <= 16, #channels <= 1", _LOW
)
