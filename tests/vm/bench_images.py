"""Makes the folders that `bench.py` boots: a controller and four routers, each a clean Debian.

It runs on the host, and does what would take too long under emulation: the guide's first commands,
which install meshkey, and the first build of the routers' package, which `adopt` then finds.
"""

import contextlib
import hashlib
import secrets
import shutil
import sys

from support import debian
from support.debian import PROJECT
from vm.bench import CHECKOUT, FOLDER, NUMBERS, ROUTERS, commands, installed_by, sh

# They only slow the emulated CPU down.
IDLE_UNITS = ("systemd-logind.service", "getty.target", "apt-daily.timer", "dpkg-db-backup.timer")
BOOTABLE = {"systemd-sysv", "dbus", "iproute2", "iputils-ping"}
ROUTER = BOOTABLE | {"openssh-server", "sudo", "python3", "nftables", "wpasupplicant"}
ROUTING = {"babeld", "batctl"}
# What the `lean` images lack, and find in the controller's /srv/mirror.
FETCHED = {"iw", "mosquitto"}
BUILD = "from meshkey.controller.packaging import package_for as p; print(p('amd64', {}))"


def replace(path, text):
    """The routers' files are hard links to the cache's."""
    path.parent.mkdir(exist_ok=True, parents=True)
    path.unlink(missing_ok=True)
    path.write_text(text)


def packages_of(root):
    query = ("dpkg-query", f"--admindir={root}/var/lib/dpkg", "-Wf", "${Package} ")
    return set(sh(*query).split())


def make_mirror(folder, packages):
    folder.mkdir(parents=True)
    sh("sh", "-c", 'cd "$0" && apt-get -qq download "$@" 2>/dev/null', folder, *packages)
    index = "".join(
        f"{sh('dpkg-deb', '--field', each)}Filename: {each.name}\nSize: {each.stat().st_size}\n"
        f"SHA256: {hashlib.sha256(each.read_bytes()).hexdigest()}\n\n"
        for each in folder.glob("*.deb")
    ).encode()
    (folder / "Packages").write_bytes(index)
    listed = f" {hashlib.sha256(index).hexdigest()} {len(index)} Packages"
    (folder / "Release").write_text(f"Date: Thu, 01 Jan 2015 00:00:00 UTC\nSHA256:\n{listed}\n")


def prepare_controller(root):
    """pip finds wheels in a folder, since the system has no network."""
    checkout = root / CHECKOUT.lstrip("/")
    for file in sh("git", "-C", PROJECT, "ls-files", "-co", "--exclude-standard").splitlines():
        if (PROJECT / file).exists():
            (checkout / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / file, checkout / file)
    requirements = [f"--requirement={each}" for each in checkout.glob("*/requirements.txt")]
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--dest", root / "wheels"]
    sh(*download, *requirements, "setuptools")
    replace(root / "etc/pip.conf", "[global]\nno-index = true\nfind-links = /wheels\n")
    with contextlib.closing(debian.System(root)) as system:
        system.run(f"cd {CHECKOUT}\n" + commands("start/installing.md", "Install")[0])
        build = BUILD.format(sys.version_info.minor)
        package = system.run(f'cd /; /opt/meshkey/bin/python -c "{build}" 2>/dev/null')
        system.run("ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519")
    debian.repack(root / package.lstrip("/"), "99-1", root / "root", lambda folder: None)


def prepare():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    wanted = installed_by(
        *commands("start/installing.md", "Install"), *commands("tasks/monitoring.md")
    )
    controller = debian.copy(debian.bootstrap(BOOTABLE | wanted), FOLDER / "controller")
    prepare_controller(controller)
    full, lean = debian.bootstrap(ROUTER | ROUTING | FETCHED), debian.bootstrap(ROUTER | ROUTING)
    libraries = {"libnl-3-200", "libnl-genl-3-200"}
    make_mirror(controller / "srv/mirror", packages_of(full) - packages_of(lean) | libraries)
    key = (controller / "root/.ssh/id_ed25519.pub").read_text()
    images = dict.fromkeys(ROUTERS, full) | dict.fromkeys(("barn-lean", "silo-lean"), lean)
    for image, source in images.items():
        root = debian.copy(source, FOLDER / image, "--link")
        replace(root / "root/.ssh/authorized_keys", key)
        sh("systemctl", "--quiet", "--root", root, "disable", "wpa_supplicant")
        if source == full and image != "mast":  # mast has a broker of its own on the usual port.
            sh("systemctl", "--quiet", "--root", root, "disable", "mosquitto")
    for root in FOLDER.iterdir():
        name = root.name.removesuffix("-lean")
        assert name in NUMBERS
        replace(root / "etc/hostname", f"{name}\n")
        replace(root / "etc/hosts", f"127.0.0.1 localhost {name}\n")
        replace(root / "etc/machine-id", f"{secrets.token_hex(16)}\n")
        sh("systemctl", "--quiet", "--root", root, "mask", *IDLE_UNITS)
    sh("systemctl", "--quiet", "--root", controller, "disable", "prometheus")


if __name__ == "__main__":
    prepare()
