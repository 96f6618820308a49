"""The bench of docs/start/installing.md, in the VM: each system's own systemd, as a container.

    controller --cable-- roof ~~ mast ~~ barn ~~ silo

Each radio hears its neighbours in the chain alone. `bench_images.py` makes the systems' folders.
"""

import contextlib
import itertools
import json
import os
import re
import secrets
import subprocess
import time
from pathlib import Path

from support import debian
from support.debian import PROJECT

FOLDER = PROJECT / "build/bench"
NUMBERS = {"controller": 10, "roof": 1, "mast": 2, "barn": 3, "silo": 4}
ROUTERS = ("roof", "mast", "barn", "silo")
CHECKOUT = "/root/meshkey"
PING_SECONDS, GAP_SECONDS = 0.1, 0.3


def commands(page, heading=""):
    """The page's blocks of commands, or those under one heading."""
    text = (PROJECT / "docs" / page).read_text()
    if heading:
        text = re.split(r"\n##+ ", re.split(rf"\n##+ {heading}", text)[1])[0]
    return re.findall(r"```sh\n(.*?)```", text, re.DOTALL)


def installed_by(*blocks):
    return set(" ".join(re.findall(r"apt-get install --yes (.*)", "".join(blocks))).split())


def sh(*command):
    return subprocess.check_output([*map(str, command)], text=True)


def note(text):
    print(f"\n    {text}", end=" ", flush=True)


def wait_until(system, script, seconds=300):
    deadline = time.monotonic() + seconds
    while system.start(f"{{ {script}\n}} >/dev/null 2>&1").wait():
        assert time.monotonic() < deadline, f"waited in vain for: {script}"
        time.sleep(2)


class Pings:
    sent = lost = 0
    gaps = ()
    """Each time between two replies that was far longer than between two pings."""

    def __str__(self):
        gaps = ", ".join(f"{each:.2f} s" for each in self.gaps) or "none"
        return f"{self.lost} of {self.sent} pings lost; gaps: {gaps}"


class Bench:
    """`files[name]` are written into that system before its first boot."""

    def __init__(self, files, wired=("roof",), lean=()):
        self.systems, self._wired = {}, {"controller", *wired}
        self.roots = {n: FOLDER / f"{n}-lean" if n in lean else FOLDER / n for n in NUMBERS}
        phys = sorted(each.name for each in Path("/sys/class/ieee80211").iterdir())
        self._phys = dict(zip(ROUTERS, phys, strict=True))
        sh("mount", "-t", "cgroup2", "cgroup", "/sys/fs/cgroup")
        sh("mount", "-t", "debugfs", "debug", "/sys/kernel/debug")
        sh("ip", "link", "add", "switch", "up", "type", "bridge")
        for number, phy in enumerate(phys):  # Two cards hear each other if they share a bit.
            Path(f"/sys/kernel/debug/ieee80211/{phy}/hwsim/group").write_text(str(3 << number))
        hosts = {n: f"{'192.168.1' if n in wired else '10.0.0'}.{NUMBERS[n]}" for n in ROUTERS}
        keys = {n: (self.roots[n] / "etc/ssh/ssh_host_ed25519_key.pub").read_text() for n in hosts}
        known = {
            "etc/hosts": "127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in hosts.items()),
            "root/.ssh/known_hosts": "".join(f"{name} {key}" for name, key in keys.items()),
        }
        for name, each in ({"controller": known} | files).items():
            for path, text in each.items():
                self.write(name, path, text)

    def __getitem__(self, name):
        return self.systems[name]

    def write(self, name, path, text):
        """A Path makes a link."""
        (file := self.roots[name] / path).parent.mkdir(parents=True, exist_ok=True)
        file.unlink(missing_ok=True)
        file.symlink_to(text) if isinstance(text, Path) else file.write_text(text)

    @contextlib.contextmanager
    def running(self):
        self.power_on(*NUMBERS)
        try:
            yield self
        finally:
            for name, system in self.systems.items():
                self._keep_journal(name, system)

    def power_on(self, *names):
        """Each has its card and cable when its systemd starts."""
        for name in names:
            group = Path("/sys/fs/cgroup", f"{name}-{secrets.token_hex(4)}")
            group.mkdir()
            join = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', group]
            # nl80211 knows a mesh's owner by its process id, across namespaces: ids must not meet.
            pids = f"echo {6000 * list(NUMBERS).index(name) + 9} >/proc/sys/kernel/ns_last_pid"
            wait = "until [ -e /run/go ]; do sleep 0.3; done"
            init = ["sh", "-c", f"{pids}; {wait}; exec /sbin/init"]
            system = self.systems[name] = debian.System(self.roots[name], init, join)
            if name in self._wired:
                plug = ["name", f"to-{name}", "up", "master", "switch"]
                sh("ip", "link", "add", *plug, "type", "veth", "peer", "eth0", "netns", system.pid)
                address = f"192.168.1.{NUMBERS[name]}/24"
                system.run(f"ip address add {address} dev eth0; ip link set eth0 up")
            if name in ROUTERS:
                self._fit_card(name, system)
        for name in names:
            self[name].run("touch /run/go")
        for name in names:
            wait_until(self[name], "systemctl is-active multi-user.target")

    def _fit_card(self, name, system):
        """As it is after a boot: with one interface, wlan0."""
        phy = self._phys[name]
        for interface in Path("/sys/class/ieee80211").glob("*/device/net/*"):
            sh("iw", "dev", interface.name, "del")
        sh("iw", "phy", phy, "interface", "add", "wlan0", "type", "managed")
        sh("iw", "phy", phy, "set", "netns", system.pid)

    def unplug(self, name):
        self._wired.remove(name)
        sh("ip", "link", "set", f"to-{name}", "down")

    def cut_power(self, *names):
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        for name in names:
            self._keep_journal(name, self[name])
        for name in names:
            # Its network outlives it while a socket lingers, so the card is taken out.
            with Path(f"/proc/{self[name].pid}/ns/net").open() as network:
                self.systems.pop(name).close()
                inside = f"--net=/proc/{os.getpid()}/fd/{network.fileno()}"
                sh(
                    "nsenter",
                    inside,
                    "iw",
                    self._phys[name].replace("phy", "phy#"),
                    "set",
                    "netns",
                    1,
                )
            subprocess.run(["ip", "link", "delete", f"to-{name}"], capture_output=True)
            # All share one kernel, and so its boot id.
            for file in self.roots[name].glob("var/lib/meshkey*/*.json"):
                file.write_text(file.read_text().replace(boot_id, "an earlier boot"))

        # In an open mesh, a peer's reordering state outlives a power cut at the other end, whose
        # frames are then dropped as old. So the others forget the station, as they would in time.
        macs = [f"02:00:00:00:0{NUMBERS[name] - 1}:00" for name in names]
        forget = "; ".join(f"iw wlan0 station del {mac}" for mac in macs)
        for name in self.systems.keys() - {"controller"}:
            self[name].run(f"iw wlan0 station dump | grep -q 'MFP:.*yes' || {{ {forget}; }}", None)

    def _keep_journal(self, name, system):
        with Path(os.environ["VM_RESULTS"], f"{name}.log").open("a") as log:
            print(
                system.run("journalctl -b -o short-monotonic; rm -r /var/log/journal", None),
                file=log,
            )

    def type_in(self, *blocks):
        assert self["controller"].start(f"cd {CHECKOUT}; set -x\n{''.join(blocks)}").wait() == 0

    def meshkey(self, words, code=0):
        """All that it prints."""
        said = self["controller"].run(f"meshkey {words}", code)
        assert "Traceback" not in said, said
        return said

    def meshkey_json(self, words):
        return json.loads(self["controller"].run(f"meshkey {words} --json 2>/dev/null", None))

    def wait_until_healthy(self):
        deadline = time.monotonic() + 300
        while (status := self.meshkey_json("status"))["health"] != "healthy":
            assert time.monotonic() < deadline, json.dumps(status, indent=1)
            time.sleep(5)
        return status

    def wait_until_all_are_reached(self):
        for name in ROUTERS:
            wait_until(self["controller"], f"ping -c 1 -W 1 10.0.0.{NUMBERS[name]}")

    @contextlib.contextmanager
    def pings(self):
        """To the far end. What it yields is filled in at the end."""
        pings, controller = Pings(), self["controller"]
        ping = f"nice -n -20 ping -nD -i {PING_SECONDS} 10.0.0.4"
        pinging = controller.start(f"echo $$ >/run/ping.pid; exec {ping} >/run/pings 2>/dev/null")
        wait_until(controller, "grep -q 'bytes from' /run/pings")
        try:
            yield pings
        finally:
            ended = time.time()
            controller.run("kill -INT $(cat /run/ping.pid)")
            pinging.wait()
        replies = re.findall(r"\[(\S+)\] 64 b.*seq=(\d+)", controller.run("cat /run/pings"))
        times, numbers = [float(each) for each, _ in replies], {int(each) for _, each in replies}
        pings.sent, pings.lost = max(numbers), max(numbers) - len(numbers)
        pings.gaps = [b - a for a, b in itertools.pairwise([*times, ended]) if b - a > GAP_SECONDS]
