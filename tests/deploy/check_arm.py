"""The ARM packages under qemu-user, on Debian's own Python, as cores beside a native one."""

import contextlib
import subprocess

import pytest

from meshkey.controller.demo.loopback import LoopbackMesh
from meshkey.controller.packaging import package_for
from meshkey.protocol.wire.manifest import Schedule
from support import debian
from support.programs import BIN, eventually, meshkey_json

EMULATORS = {"arm64": "qemu-aarch64-static", "armhf": "qemu-arm-static"}


def unpack(package, arch, folder):
    """The command that runs the package's meshkeyd."""
    libraries = debian.dependencies(package) - {"mosquitto", "systemd"}
    base = debian.bootstrap(libraries, "--variant=extract", "--mode=chrootless", f"--arch={arch}")
    root = debian.copy(base, folder / arch)
    if not (root / "lib").exists():  # In Debian 13 the link belongs to a package that we leave out.
        (root / "lib").symlink_to("usr/lib")
    subprocess.run(["dpkg-deb", "--extract", package, unpacked := folder / "files"], check=True)
    debian.copy(unpacked / "usr", root, "--remove-destination")
    # qemu-arm's -L redirects open, but not stat.
    script = root / "usr/bin/meshkeyd"
    script.write_text(script.read_text().replace('"/usr/lib/', f'"{root}/usr/lib/'))
    return [EMULATORS[arch], "-L", root, root / "usr/bin/python3", "-IS", script]


@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("minor", "release"), [(11, "bookworm"), (13, "trixie")])
def test_three_architectures_share_a_service_key_and_rotate_together(
    minor, release, tmp_path_factory, monkeypatch
):
    """At least one of the two Pythons is not the builder's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr(debian, "RELEASE", release)
    programs = {
        arch: unpack(package_for(arch, minor), arch, tmp_path_factory.mktemp(arch))
        for arch in EMULATORS
    }
    programs["amd64"] = [BIN / "meshkeyd"]
    rates = {name: {peer: 54.0 for peer in programs if peer != name} for name in programs}
    folder = tmp_path_factory.mktemp("mesh")
    with contextlib.closing(LoopbackMesh(folder, rates, Schedule(15, 3))) as mesh:
        for name, program in programs.items():
            mesh.daemons[name] = subprocess.Popen([*program, "--config", mesh.config(name)])
            mesh.start(name)
        eventually(lambda: not meshkey_json("--dir", folder, "survey")["properties"]["silent"], 300)
        # With a threshold of three, no key comes about unless all three compute alike.
        size = ["--cores", 3, "--threshold", 3]
        meshkey_json("--dir", folder, "apply", *size, "--timeout", 60, "--yes")

        bootstrap_key = mesh.config("amd64").with_name("bootstrap.key").read_text()
        agreed = set()

        def agreed_on_four_keys():
            keys = {mesh.config(name).with_name("backbone.key").read_text() for name in programs}
            agreed.update(keys - {bootstrap_key} if len(keys) == 1 else ())
            return len(agreed) >= 4

        eventually(agreed_on_four_keys, 300)
