"""`adopt` and `cutover` beside real daemons. tests/vm/test_takeover.py has whole routers."""

import io
import subprocess
import tarfile
from pathlib import Path

from meshkey.controller.adoption.adopting import Adopter
from meshkey.controller.adoption.hosts import Host
from meshkey.controller.adoption.planning import Adoption, RouterPlan
from meshkey.controller.mesh.inventory import Inventory
from support.inspections import inspection, sections
from support.programs import BIN, apply, eventually, operate, run, status


class Restarts:
    """In ssh's place: it restarts the router's processes, as an upgrade does."""

    def __init__(self, mesh):
        self.mesh, self.restarted = mesh, []

    def run(self, name, script, *words, **options):
        if "meshkeyd request" in script:
            self.mesh.stop(name)
            self.mesh.start(name)
            self.restarted.append(name)
            request = [BIN / "meshkeyd", "--config", self.mesh.config(name), "request", name]
            return subprocess.check_output(request)
        return b'{\n"findings": []}'


def test_no_core_is_upgraded_whose_restart_would_end_the_quorum(small_mesh, tmp_path):
    dead, *cores = apply(small_mesh, "--cores", 3)["cores"]
    (generic,) = set(small_mesh.names) - {dead, *cores}
    small_mesh.stop(dead)
    (package := tmp_path / "new.deb").write_bytes(b"new")
    inventory, ssh = Inventory(small_mesh.inventory.folder), Restarts(small_mesh)

    def upgrade(names):
        routers = [
            RouterPlan(
                Host(peer.name),
                inspection(sections(1)),
                peer.name,
                enrolled=True,
                address=peer.host,
                port=peer.port,
                installs=True,
                package=package,
            )
            for name in names
            for peer in [inventory.core(name).peer]
        ]
        return Adopter(inventory, ssh, 8, 5, print).adopt(Adoption(routers, [], None, None, []))

    outcomes = upgrade([*cores, generic])
    assert ssh.restarted == [generic]
    assert all("would end the quorum" in outcomes[name].failure for name in cores)
    assert not any(each.failure for each in upgrade([dead, *cores]).values())
    assert ssh.restarted == [generic, dead, *cores]


def test_a_cutover_with_nothing_staged_says_so(small_mesh):
    cutover = ("meshkey", "--dir", small_mesh.inventory.folder, "cutover", "--revert-after")
    assert "No router is staged" in run(*cutover, "1.5 min").stdout
    assert "such as 90s, 5m or 1h" in run(*cutover, "soon", code=2).stderr
    assert "20<=x" in run(*cutover, "5s", code=2).stderr


class Reflashed(Restarts):
    """In ssh's place: the router makes a new key, and gets the files that are staged."""

    def run(self, name, script, *words, stdin=b"", **options):
        folder = self.mesh.config(name).parent
        if "meshkeyd request" in script:
            (folder / "router.key").unlink()
            request = [BIN / "meshkeyd", "--config", self.mesh.config(name), "request", name]
            return subprocess.check_output(request)
        if "tar --extract" in script:
            with tarfile.open(fileobj=io.BytesIO(stdin)) as archive:
                for each in archive:
                    (folder / Path(each.name).name).write_bytes(archive.extractfile(each).read())
            self.mesh.start(name)
        return b'{\n"findings": []}'


def test_a_reflashed_router_takes_its_place_only_once_the_old_one_is_gone(small_mesh):
    name, *_ = apply(small_mesh, "--cores", 3)["cores"]
    inventory = Inventory(small_mesh.inventory.folder)
    old = inventory.core(name)

    def adopt():
        router = RouterPlan(Host(name), inspection(sections(1)), name, may_replace=True)
        router.address, router.port = old.peer.host, old.peer.port
        adopter = Adopter(inventory, Reflashed(small_mesh), 8, 10, print)
        return adopter.adopt(Adoption([router], [], None, None, []))[
            name
        ].failure, inventory.old_keys(name)

    assert "still answers" in adopt()[0]
    assert inventory.core(name) == old
    small_mesh.stop(name)
    failure, (alias,) = adopt()
    done = operate(small_mesh, "revoke", alias, "--timeout", 30)
    assert (failure, done["ceremony"], name in done["cores"]) == (None, "fresh", True)
    eventually(lambda: status(small_mesh)["health"] == "healthy")
