"""A mesh on loopback whose routers each run one of two releases.

It knows only command lines, configs and files, and imports nothing of either release.
"""

import json
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"
# Each wait ends as soon as it can. The limit is for a machine that is busy with other work.
PATIENCE_SECONDS = 90


def wait_until(what, condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.1)
    return result


@dataclass(frozen=True)
class Release:
    folder: Path
    """Holds its two programs."""

    def run(self, program, *words, codes=(0,)):
        command = [self.folder / program, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        assert done.returncode in codes, f"{command}\n{done.stdout}{done.stderr}"
        assert "Traceback" not in done.stderr, done.stderr
        return done.stdout

    def meshkey(self, controller_dir, *words):
        return json.loads(self.run("meshkey", "--dir", controller_dir, *words, "--json"))

    @property
    def version(self):
        return self.run("meshkeyd", "--version").split()[-1]


class Router:
    def __init__(self, folder):
        self.name, self.folder = folder.name, folder
        self.config, self.key_file = folder / "meshkeyd.toml", folder / "backbone.key"
        self.release = None
        self._processes = []

    def start(self, release):
        self.release = release
        for words, log in ((["broker"], "broker.log"), ([], "meshkeyd.log")):
            command = [release.folder / "meshkeyd", "--config", self.config, *words]
            with (self.folder / log).open("ab") as file:
                self._processes.append(
                    subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
                )

    def stop(self):
        """As a package's upgrade does. The key file goes, so that the next start must write it."""
        while self._processes:
            process = self._processes.pop()
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()
        self.key_file.unlink(missing_ok=True)

    @property
    def key(self):
        return self.key_file.read_text() if self.key_file.exists() else None

    def findings(self, release):
        """What that release's `check` makes of the config, the credentials and the state."""
        said = release.run("meshkeyd", "--config", self.config, "check", "--json", codes=(0, 1))
        found = json.loads(said)["findings"]
        return {(e["area"], e["level"]) for e in found if e["area"] in ("config", "state")}


class MixedMesh:
    def __init__(self, folder, release, key_seconds, keys_per_session):
        self.folder, self.controller_dir = folder, folder / "controller_dir"
        self.keys_per_session = keys_per_session
        self.routers = {}
        self.revoked = set()
        # A port that is bound but not listening is kept from others, and still open to our servers.
        self._reserved = []
        schedule = ["--key-seconds", key_seconds, "--keys-per-session", keys_per_session]
        release.meshkey(self.controller_dir, "init", *schedule)
        self.bootstrap_key = (self.controller_dir / "bootstrap.key").read_text()
        self._seen = {None, self.bootstrap_key}

    def __getitem__(self, name):
        return self.routers[name]

    @property
    def members(self):
        return [each for name, each in self.routers.items() if name not in self.revoked]

    def enrol(self, release, name, *, by_request):
        """It is linked to every earlier router. The bundle's own config is kept, and added to."""
        router, port = Router(self.folder / name), self._reserve_port()
        words = ["enroll", name, "--host", HOST, "--port", port, "--out", router.folder]
        if by_request:
            request = self.folder / f"{name}.csr"
            request.write_text(release.run("meshkeyd", "--config", router.config, "request", name))
            words += ["--request", request]
        release.meshkey(self.controller_dir, *words)
        bundled = router.config.read_text()
        assert bundled.count("[broker]\n") == bundled.count("/run/meshkey/") == 1
        bundled = bundled.replace("[broker]\n", f'[broker]\nlisten = "{HOST}"\n')
        router.config.write_text(
            f'state_dir = "state"\n{bundled.replace("/run/meshkey/", "")}\n'
            f"[metrics]\nport = {self._reserve_port()}\n[radio]\ninterfaces = []\n"
            + "".join(f'[[link]]\npeer = "{peer}"\nrate_mbps = 54\n' for peer in self.routers)
        )
        self.routers[name] = router
        return router

    def change(self, release, *words):
        return release.meshkey(self.controller_dir, *words, "--yes", "--timeout", 30)

    def status(self, release):
        return release.meshkey(self.controller_dir, "status", "--fail-on", "never", "--timeout", 10)

    def all_answer(self, release):
        wait_until(
            "every router answers",
            lambda: all(each["reachable"] for each in self.status(release)["routers"]),
        )

    def healthy(self, release):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (status := self.status(release))["health"] != "healthy":
            assert time.monotonic() < deadline, json.dumps(status, indent=2)
        return status

    def rotate(self, count=1, but=()):
        """Wait until the members have agreed on that many keys that none of them had before."""
        routers = [each for each in self.members if each.name not in but]
        self._seen.update(each.key for each in routers)

        def agreed():
            keys = {each.key for each in routers}
            return len(keys) == 1 and keys - self._seen

        for _ in range(count):
            self._seen |= (new := wait_until("all are on one new key", agreed))
        return new.pop()

    def rotate_into_a_new_session(self, but=()):
        """A router holds its session, and from half way through it the next. It takes a quorum to
        get more keys than those."""
        return self.rotate(self.keys_per_session * 3 // 2 + 1, but)

    def print_logs(self):
        for log in sorted(self.folder.glob("*/*.log")):
            print(f"--- {log}", *log.read_text().splitlines()[-25:], sep="\n")

    def close(self):
        for router in self.routers.values():
            router.stop()
        for reserved in self._reserved:
            reserved.close()

    def _reserve_port(self):
        self._reserved.append(reserved := socket.socket())
        reserved.bind((HOST, 0))
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return reserved.getsockname()[1]
