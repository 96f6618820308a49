"""`adopt` and `cutover` beside real daemons. tests/vm/test_takeover.py has whole routers."""

import subprocess

from meshkey.controller.adoption.adopting import Adopter
from meshkey.controller.adoption.hosts import Host
from meshkey.controller.adoption.planning import Adoption, RouterPlan
from meshkey.controller.mesh.inventory import Inventory
from support.inspections import inspection, sections
from support.programs import BIN, apply, run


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
                None,
                True,
                [],
                None,
                peer.host,
                peer.port,
                True,
                package,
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
