"""Routers for the VM of boot.py: each a network namespace with one simulated card.

    with RadioMesh(tmp_path, chain(3), Schedule(20, 2), config) as mesh:
        for router in mesh:
            router.enrol()
            router.join_open_mesh()
            router.start("broker", "meshkeyd")
        mesh["r1"].meshkey("apply", "--cores", 3, "--threshold", 2, "--yes")

`config(router)` gives the tables of meshkeyd.toml. Logs go to $VM_RESULTS, and to a failed test.
"""

import contextlib
import functools
import itertools
import json
import os
import pwd
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pyroute2.netlink.nl80211  # noqa: F401 (imported once, for all forks)

import meshkey.agent.daemon  # noqa: F401 (likewise)
from meshkey.agent import cli as agent_cli
from meshkey.controller import cli as controller_cli
from meshkey.controller.mesh.calls import with_caller
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.host.bundle import CONFIG_FILE
from meshkey.protocol.wire.messages import Inquiry
from vm.forks import NET_ADMIN, NET_RAW, Fork, enter

BOOTSTRAP_KEY = "the old password"
USER = "meshkey"
LEAST_TRIES = 20


def sh(*command, check=True):
    """The command's output."""
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
    assert not (check and done.returncode), f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def wait_for(what, condition, seconds=180):
    """The condition's first true result. The limit is far above the usual wait.

    The guest's own clock can leap while it waits for the host, so a few tries are always made.
    """
    deadline, tries = time.monotonic() + seconds, itertools.count(1)
    while not (result := condition()):
        patient = next(tries) < LEAST_TRIES or time.monotonic() < deadline
        assert patient, f"waited {seconds} s in vain until {what}"
        time.sleep(0.5)
    return result


@functools.cache
def read_ahead(*programs):
    """A program that waits for its own code from the host would seem to hang, by the own clock."""
    for program in map(shutil.which, programs):
        for file in (program, *re.findall(r"=> (/\S+)", sh("ldd", program))):
            Path(file).read_bytes()


@contextlib.contextmanager
def steady_clock():
    """Keeps the guest from idling, when its own clock would race while it waits for the host."""
    busy = subprocess.Popen(["chrt", "--idle", "0", "sh", "-c", "while :; do :; done"])
    try:
        yield
    finally:
        busy.kill()
        busy.wait()


def chain(length):
    return list(itertools.pairwise(f"r{number}" for number in range(1, length + 1)))


class Router:
    """Its mesh interface is mesh0. Its address is on no interface until a test puts it there."""

    def __init__(self, mesh, name, index):
        self.mesh, self.name, self.index = mesh, name, index
        self.address = f"10.0.0.{index + 1}"
        self.mac = f"02:00:00:00:{index:02x}:00"
        self.folder = mesh.folder / name
        self.config = self.folder / CONFIG_FILE
        self.namespace = f"/run/netns/{name}"
        self.programs = {}
        """Name -> command line, of what `start` runs besides `broker` and `meshkeyd`."""
        self.processes = {}
        self.phy = Path(f"/sys/class/net/wlan{index}/phy80211/name").read_text().strip()
        sh("ip", "netns", "add", name)
        sh("iw", "phy", self.phy, "set", "netns", "name", name)
        self.run("sh", "-ec", f"ip link set wlan{index} name mesh0; ip link set lo up")

    def __repr__(self):
        return self.name

    @contextlib.contextmanager
    def inside(self):
        """Sockets and processes made in here belong to this router's network."""
        with Path("/proc/self/ns/net").open() as home:
            enter(self.namespace)
            try:
                yield
            finally:
                enter(f"/proc/self/fd/{home.fileno()}")

    def run(self, *command, check=True):
        with self.inside():
            return sh(*command, check=check)

    def popen(self, *command, **options):
        with self.inside():
            return subprocess.Popen([*map(str, command)], text=True, **options)

    def enrol(self):
        enrol(
            Inventory(self.mesh.controller_dir),
            self.name,
            self.address,
            1883,
            self.folder,
            request=None,
        )
        self.config.write_text(f'state_dir = "state"\n{self.mesh.config(self)}')
        sh("chown", "-R", USER, self.folder)

    def join_open_mesh(self, with_address=True):
        join = "iw mesh0 set type mp; ip link set mesh0 up; iw mesh0 mesh join open freq 2412"
        self.run("sh", "-ec", join)
        if with_address:
            self.run("ip", "address", "replace", f"{self.address}/24", "dev", "mesh0")

    def log(self, program):
        return self.mesh.logs / f"{self.name}-{program}.log"

    def start(self, *programs):
        """By default all. meshkeyd runs as an ordinary user, with its two capabilities."""
        for program in programs or [*self.programs, "broker", "meshkeyd"]:
            assert program not in self.processes
            log = self.log(program)
            if program in self.programs:
                with log.open("a") as file:
                    process = self.popen(*self.programs[program], stdout=file, stderr=file)
            else:
                broker = program == "broker"
                process = Fork(
                    agent_cli.main,
                    ["meshkeyd", "--config", self.config, *(["broker"] if broker else [])],
                    self.namespace,
                    out=log,
                    err=log,
                    user=self.mesh.user,
                    capabilities=0 if broker else NET_ADMIN | NET_RAW,
                )
            self.processes[program] = process

    def stop(self, *programs):
        """By SIGTERM."""
        for program in programs or list(self.processes):
            process = self.processes.pop(program)
            process.terminate()
            process.wait()

    def cut_power(self):
        """Nothing says goodbye, and the next start is a new boot. `power_on` undoes it."""
        self.hear_nobody()
        for process in self.processes.values():
            process.kill()
        while self.processes:
            self.processes.popitem()[1].wait()
        self.run(
            "sh",
            "-c",
            "for i in $(iw dev | sed -n 's/.*Interface //p'); do ip link set $i down; done; ss -K",
        )
        # All routers share one kernel, and so its boot id.
        sessions = self.folder / "state/sessions.json"
        if sessions.exists():
            sessions.write_text(json.dumps(json.loads(sessions.read_text()) | {"boot_id": "past"}))

    def power_on(self, *programs):
        self.hear_neighbours()
        self.start(*programs)

    def hear_neighbours(self):
        self._tune(sum(1 << i for i, link in enumerate(self.mesh.links) if self.name in link))

    def hear_nobody(self):
        self._tune(0)

    def _tune(self, group):
        """Two simulated cards hear each other when their groups share a bit."""
        Path(f"/sys/kernel/debug/ieee80211/{self.phy}/hwsim/group").write_text(str(group))

    def reaches(self, other):
        ping = self.run("ping", "-nq", "-c", 1, "-W", 1, other.address, check=False)
        return " 1 received" in ping

    def metric(self, name, **labels):
        """The sum of the matching samples; None while the daemon does not answer."""
        opener = urllib.request.OpenerDirector()
        opener.add_handler(urllib.request.HTTPHandler())
        try:
            with self.inside(), opener.open("http://127.0.0.1:9718/", timeout=30) as response:
                lines = response.read().decode().splitlines()
        except OSError:
            return None
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        return sum(
            float(line.rpartition(" ")[2])
            for line in lines
            if line.startswith((f"{name} ", f"{name}{{")) and all(each in line for each in wanted)
        )

    def tested_links(self, asked=None):
        """Peer -> (backend, member, mute), in the signed report of this router or of `asked`."""
        inventory, name = Inventory(self.mesh.controller_dir), (asked or self).name
        inquiry = Inquiry(os.urandom(16), with_links=True)
        with self.inside():
            replies = with_caller(inventory, lambda c: c.call([inventory.core(name).peer], inquiry))
        names = {each.mac: each.name for each in self.mesh}
        links = replies[name][0].links.links if replies else ()
        return {names[each.peer]: (each.backend, each.member, each.mute) for each in links}

    def meshkey(self, *words, code=0, installed=False):
        """Run the controller at this router, and return its JSON. `code=None` allows a failure.

        With `installed`, it is the program on PATH that runs, and no fork.
        """
        out, err = self.mesh.folder / "stdout", self.mesh.folder / "stderr"
        out.write_text("")
        err.write_text("")
        argv = ["meshkey", "--dir", self.mesh.controller_dir, *words, "--json"]
        if installed:
            with out.open("w") as stdout, err.open("w") as stderr:
                result = self.popen(*argv, stdout=stdout, stderr=stderr).wait()
        else:
            result = Fork(controller_cli.main, argv, self.namespace, out=out, err=err).wait()
        with self.log("meshkey").open("a") as log:
            print(*argv, f"-> {result}\n{err.read_text()}", file=log)
        assert code in (None, result) and "Traceback" not in err.read_text(), err.read_text()
        return json.loads(out.read_text() or "null")


class RadioMesh:
    """`links` are pairs of names that hear each other, at most 64. It reloads the radio driver."""

    def __init__(self, folder, links, schedule, config):
        self.folder, self.links, self.config = folder, links, config
        self.controller_dir = folder / "controller_dir"
        self.controller_dir.mkdir()
        Inventory.create(self.controller_dir, schedule, BOOTSTRAP_KEY.encode())
        # Not on the host: while a program waits for that, the guest's own clock races ahead.
        self.logs = Path("/run/logs", folder.name)
        shutil.rmtree(self.logs, ignore_errors=True)
        self.logs.mkdir(parents=True)
        sh("useradd", "--system", USER, check=False)
        self.user = pwd.getpwnam(USER)
        for leaf in (folder, Path(__file__), Path(sys.prefix), Path(sys.base_prefix)):
            for path in (leaf, *leaf.resolve().parents):
                if path.is_dir() and not path.stat().st_mode & 1:
                    path.chmod(path.stat().st_mode | 0o5)
        names = sorted({name for link in links for name in link})
        sh("mount", "-t", "debugfs", "debug", "/sys/kernel/debug", check=False)
        sh("modprobe", "-r", "mac80211_hwsim")
        sh("modprobe", "mac80211_hwsim", f"radios={len(names)}")
        self.routers = {name: Router(self, name, index) for index, name in enumerate(names)}
        for router in self:
            router.hear_neighbours()

    def __getitem__(self, name):
        return self.routers[name]

    def __iter__(self):
        return iter(self.routers.values())

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if kind:
            self.print_logs()
        for router in self:
            router.cut_power()
            sh("ip", "netns", "delete", router.name)
        if results := os.environ.get("VM_RESULTS"):
            shutil.copytree(self.logs, Path(results, self.logs.name), dirs_exist_ok=True)
        crashed = [router for router in self if "Traceback" in self._read(router.log("meshkeyd"))]
        assert not crashed

    def print_logs(self, lines=25):
        for router in self:
            tail = self._read(router.log("meshkeyd")).splitlines()[-lines:]
            print(f"--- {router.name}", *tail, sep="\n")

    @staticmethod
    def _read(log):
        return log.read_text() if log.exists() else ""
