"""Routers set up as docs/tasks/sae.md says, with the very files of deploy/access, or as adopted."""

import re
import signal
import subprocess
from pathlib import Path
from typing import NamedTuple

import meshkey.agent.backends.sae.service  # noqa: F401 (imported once, for all forks)
from meshkey.agent.config import load_credentials
from meshkey.controller.adoption.cards import parse_channel, read_card, read_channel
from meshkey.controller.adoption.radio_files import RadioSetup, backend_table, radio_files
from meshkey.protocol.membership.frames import NONCE_BYTES, Kind, pack
from meshkey.protocol.membership.roll_call import AddressProof
from meshkey.protocol.wire import envelope
from vm.radio_mesh import read_ahead, sh

ACCESS = Path(__file__).resolve().parents[2] / "deploy/access"
CONTROL, ADOPTED_CONTROL = Path("/run/wpa_supplicant"), Path("/run/meshkey-radio-mesh0")
PROGRAMS = ("wpa_supplicant", "wpa_cli", "nft", "iw", "ip", "ping")
PING_SECONDS = 0.1
MAX_GAP_SECONDS = 2
MESH_OVERHEAD = 30  # CCMP, mesh control and LLC
PING_BYTES, LEAST_TCP_BYTES = 84, 40

CONFIG = """
[radio]
poll_seconds = 4
smoothing_seconds = 4

[[backend]]
type = "sae"
interface = "mesh0"
access_point = "ap0"
client = "sta0"
visit_seconds = 12
control_dir = "control"
"""


def equip(router):
    """Each router sees a folder of its own where the configs put the control sockets."""
    read_ahead(*PROGRAMS)
    router.enrol()
    CONTROL.mkdir(exist_ok=True)
    (router.folder / "control").mkdir()
    script = f"mount --bind {router.folder}/control {CONTROL} && exec {ACCESS}/radio-up mesh0 -t"
    router.programs["wpa_supplicant"] = ["ip", "netns", "exec", router.name, "sh", "-c", script]
    router.run("ip", "address", "add", f"{router.address}/24", "dev", "mesh0")


def adopt(router, phy_info, channel, others=(), mesh_id=b"roofs", forwarding=True):
    """Writes the files for a card that `iw` describes so, and returns the back end's table."""
    read_ahead(*PROGRAMS)
    card = read_card(phy_info, others)
    setups = [RadioSetup("mesh0", mesh_id, parse_channel(channel), "DE", forwarding, card, 1883)]
    for name, content in radio_files(setups).items():
        (router.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (router.folder / name).write_bytes(content)
    (router.folder / "control").mkdir()
    ADOPTED_CONTROL.mkdir(exist_ok=True)
    router.programs["wpa_supplicant"] = radio_up(router, "mesh0", "-t")
    return backend_table(setups, setups[0])


def radio_up(router, *words):
    """The command that runs an adopted router's radio-up."""
    script = f'mount --bind {router.folder}/control {ADOPTED_CONTROL} && exec sh "$0" "$@"'
    program = router.folder / "radio/radio-up"
    return ["ip", "netns", "exec", router.name, "sh", "-c", script, program, *words]


def channel_of(router):
    return read_channel(router.run("iw", "mesh0", "info"))


def wpa_cli(router, interface, *words, check=True):
    control = router.folder / "control"
    return router.run("wpa_cli", "-p", control, "-i", interface, *words, check=check).strip()


def stations(router):
    """What iw says of the established links: peer -> tx rate."""
    names = {each.mac: each.name for each in router.mesh}
    return {
        names[each[:17]]: float(rate[1]) if (rate := re.search(r"tx bitrate:\s+(\S+)", each)) else 0
        for each in router.run("iw", "mesh0", "station", "dump").split("Station ")[1:]
        if "ESTAB" in each
    }


def keys_used(router):
    """The (generation, session, key) of each key in the daemon's log."""
    log = router.log("meshkeyd").read_text()
    return [tuple(map(int, each)) for each in re.findall(r"n (\d+), session (\d+), key (\d+)", log)]


def roll_call_sizes(mesh):
    """Of the frames with a proof, a ping, or the neighbour discovery that a ping causes."""
    proofs = (
        envelope.sign(load_credentials(each.folder)[0], AddressProof(bytes(NONCE_BYTES), each.mac))
        for each in mesh
    )
    payloads = {len(pack(Kind.PROOF, each)) for each in proofs} | {78, 72, 64}
    return {MESH_OVERHEAD + each for each in payloads}


class Pings:
    """A steady stream of pings, until `stop`."""

    def __init__(self, source, address, *options):
        self._file = source.log("ping")
        with self._file.open("w") as file:
            command = ("ping", "-nD", "-i", PING_SECONDS, *options, address)
            self._process = source.popen(*command, stdout=file, stderr=subprocess.DEVNULL)

    def replies(self):
        """The time of day of each."""
        return [float(each) for each in re.findall(r"\[(\S+)\] 64 b", self._file.read_text())]

    def stop(self):
        self._process.send_signal(signal.SIGINT)
        self._process.wait()


class Frame(NamedTuple):
    hop: tuple[str, str]
    """Transmitter and receiver."""
    meshed: bool
    forwarded: bool
    tid: int | None
    body: bytes

    @property
    def udp_ports(self):
        """On the access network, which is open: after LLC and an IPv6 header."""
        if not self.meshed and self.body[6:8] == b"\x86\xdd" and self.body[14] == 17:
            return int.from_bytes(self.body[48:50]), int.from_bytes(self.body[50:52])
        return None

    @property
    def is_ping(self):
        return len(self.body) == MESH_OVERHEAD + PING_BYTES

    @property
    def may_be_tcp(self):
        return len(self.body) >= MESH_OVERHEAD + LEAST_TCP_BYTES and not self.is_ping


class Capture:
    """The unicast data frames that any card sends."""

    def __init__(self, file):
        sh("ip", "link", "set", "hwsim0", "up")
        self._file = file
        command = ["tcpdump", "-Z", "root", "-U", "-i", "hwsim0", "-w", file, "type data"]
        self._process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert "listening" in self._process.stderr.readline()

    def frames(self):
        """Stops it."""
        self._process.terminate()
        self._process.communicate()
        sh("ip", "link", "set", "hwsim0", "down")
        data, start, frames = self._file.read_bytes(), 24, []
        while start < len(data):
            size = int.from_bytes(data[start + 8 : start + 12], "little")
            packet, start = data[start + 16 : start + 16 + size], start + 16 + size
            frame = packet[int.from_bytes(packet[2:4], "little") :]  # after radiotap
            if frame[4] & 1:
                continue
            meshed = frame[1] & 3 == 3
            qos = 30 if meshed else 24  # after a fourth address
            tid = frame[qos] & 7 if frame[0] & 0x80 else None
            hop = (frame[10:16].hex(":"), frame[4:10].hex(":"))
            forwarded = meshed and frame[10:16] != frame[24:30]
            body = frame[qos if tid is None else qos + 2 :]
            frames.append(Frame(hop, meshed, forwarded, tid, body))
        return frames
