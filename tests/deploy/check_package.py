"""The amd64 package on a clean Debian that has its dependencies, and no network.

And the builder as `meshkey adopt` uses it: from an installed wheel, for any Python, with a cache.
"""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from meshkey.controller.packaging import package_for, read_package, shipped
from meshkey.controller.packaging.sources import shipped_names
from meshkey.host.errors import InputError, OperationError
from support import debian
from support.programs import BIN, eventually, meshkey_json, run

pytestmark = pytest.mark.timeout(900)  # The first run downloads a Debian.

# In the units' place. tests/vm/test_systemd.py runs the units themselves.
AS_THE_UNITS_DO = """
systemd-tmpfiles --create meshkeyd.conf
install -d -o meshkey -m 700 /var/lib/meshkey /run/meshkey
exec setpriv --reuid meshkey --regid meshkey --init-groups meshkeyd
"""
KEPT = "cd /; sha256sum etc/meshkey/* var/lib/meshkey/*"
ENABLED = "test -L /etc/systemd/system/multi-user.target.wants/meshkeyd.service"
MINOR = sys.version_info.minor
OTHER_MINOR, OTHER_RELEASE = (13, "trixie") if MINOR == 11 else (11, "bookworm")
PACKAGE_FOR = f"""
from meshkey.controller.packaging import package_for
from meshkey.host.errors import OperationError
try:
    print(package_for("amd64", {MINOR}))
except OperationError as error:
    raise SystemExit(error.message)
"""


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy, so that builds leave nothing in the real one."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("agent", "controller", "crypto", "host", "protocol", "deploy", "systemd"):
        shutil.copytree(debian.PROJECT / name, folder / name)
    for name in ("Makefile", "README.md", "pyproject.toml"):
        shutil.copy(debian.PROJECT / name, folder)
    return folder


@pytest.fixture(scope="module")
def package(checkout, tmp_path_factory):
    """Built as `make deb` does, by a Python in which meshkey is not installed."""
    folder = tmp_path_factory.mktemp("venv")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    make = ["make", "--silent", "--no-print-directory", "deb", f"PYTHON={folder}/bin/python"]
    return Path(subprocess.check_output(make, cwd=checkout, text=True, umask=0o077).strip())


@pytest.fixture
def router(package, tmp_path):
    with clean_debian(package, tmp_path) as system:
        yield system


@contextlib.contextmanager
def clean_debian(package, tmp_path):
    root = debian.copy(debian.bootstrap(debian.dependencies(package)), tmp_path / "root")
    shutil.copy(package, root / "root/new.deb")
    with contextlib.closing(debian.System(root)) as system:
        yield system
    shutil.rmtree(root)


def enrol(router, controller_dir):
    request = controller_dir.with_name("roof.csr")
    request.write_text(router.run("meshkeyd request roof") + "\n")
    meshkey_json("--dir", controller_dir, "init")
    enroll = ["enroll", "roof", "--host", "127.0.0.1", "--request", request]
    run("meshkey", "--dir", controller_dir, *enroll, "--out", router.root / "etc/meshkey")


def apply(router, controller_dir):
    controller = [
        "nsenter",
        "--net",
        "--target",
        router.pid,
        BIN / "meshkey",
        "--dir",
        controller_dir,
    ]
    subprocess.run([*controller, "apply", "--cores=1", "--timeout=60", "--yes"], check=True)


@contextlib.contextmanager
def running(router):
    """The broker and the daemon, for as long as the block lasts."""
    for words in (" broker", ""):
        router.start(f"echo $$ >>/run/pids; {AS_THE_UNITS_DO.strip()}{words}")
    yield
    router.run("for pid in $(cat /run/pids); do kill $pid; tail --pid $pid -f /dev/null; done")
    router.run("rm /run/pids /run/meshkey/backbone.key")


def key_in_use(router):
    return eventually(lambda: router.run("cat /run/meshkey/backbone.key 2>/dev/null", code=None))


def test_it_holds_the_daemon_alone_and_its_units_are_sound(router):
    router.run("apt-get install --yes /root/new.deb")
    assert router.run("dpkg --verify meshkeyd") == ""
    library = router.root / "usr/lib/meshkey"
    assert {each.name for each in (library / "meshkey").iterdir()} == {
        "agent",
        "crypto",
        "host",
        "protocol",
    }
    assert not {"amqtt", "networkx", "numpy", "rich"} & {each.name for each in library.iterdir()}
    assert router.run("meshkeyd --version") == run("meshkeyd", "--version").stdout.strip()
    # The builder's umask was 077.
    assert router.run("find $(dpkg --listfiles meshkeyd) -prune ! -perm -o+r") == ""
    assert router.run("systemd-analyze verify /lib/systemd/system/meshkey*") == ""
    units = {each.name for each in (debian.PROJECT / "systemd").glob("*.service")}
    installed = set(router.run("cd /lib/systemd/system; ls meshkey*").split())
    assert units - installed == {"meshkey-watch.service", "meshkey-refresh.service"}
    router.run("test -x /usr/share/meshkey/examples/access/radio-up")


def test_state_outlives_upgrade_and_removal_but_not_a_purge(router, package, tmp_path):
    def add_a_module(folder):
        (folder / "usr/lib/meshkey/meshkey/agent/dropped.py").write_text("")

    shutil.copy(debian.repack(package, "0.0.1-1", tmp_path, add_a_module), router.root / "old.deb")
    router.run(f"dpkg --install /old.deb; {ENABLED}")
    enrol(router, controller_dir := tmp_path / "controller_dir")
    with running(router):
        bootstrap_key = key_in_use(router)
        assert bootstrap_key == (controller_dir / "bootstrap.key").read_text().strip()
        apply(router, controller_dir)
        eventually(lambda: key_in_use(router) != bootstrap_key)
        key = key_in_use(router)
    assert router.run("stat -c '%U:%G %a' /etc/meshkey/router.key") == "root:meshkey 660"
    kept = router.run(KEPT)
    assert "shares.json" in kept

    router.run("systemctl disable meshkeyd; dpkg --install /root/new.deb")
    assert router.run("find /usr/lib/meshkey -name 'dropped*'") == ""
    router.run(ENABLED, code=1)
    assert router.run(KEPT) == kept

    router.run("dpkg --remove meshkeyd; test ! -e /usr/lib/meshkey; test ! -e /usr/bin/meshkeyd")
    assert router.run(KEPT) == kept

    router.run("dpkg --install /root/new.deb")
    with running(router):
        assert key_in_use(router) == key

    router.run("mkdir -p /var/lib/meshkey-links; touch /etc/meshkey/{links.json,manifest.bin}")
    wants = "/etc/systemd/system/multi-user.target.wants"
    router.run(f"ln -s /lib/systemd/system/meshkey-links.service {wants}")
    router.run("echo mine >/etc/meshkey/notes; dpkg --purge meshkeyd")
    assert router.run("find /var/lib /etc/systemd -maxdepth 3 -name 'meshkey*'") == ""
    assert router.run("ls /etc/meshkey") == "notes"


def test_an_apparmor_profile_of_mosquitto_gets_our_rules_once_and_until_a_purge(router):
    def additions():
        return [line for line in router.run("cat /etc/apparmor.d/local/*").splitlines() if line]

    router.run("mkdir -p /etc/apparmor.d/local; touch /etc/apparmor.d/mosquitto")
    router.run("printf '/srv/mine r,' >/etc/apparmor.d/local/mosquitto")
    router.run("dpkg --install /root/new.deb; dpkg --install /root/new.deb")
    mine, ours = additions()
    router.run(f"grep router.key /etc/apparmor.d/{re.search('<(.*)>', ours)[1]}")
    router.run("dpkg --purge meshkeyd")
    assert additions() == [mine] == ["/srv/mine r,"]


def test_a_package_for_another_python_compiles_at_install_and_cleans_up(tmp_path, monkeypatch):
    def add_a_folder(files):
        (dropped := files / "usr/lib/meshkey/meshkey/agent/dropped").mkdir()
        (dropped / "__init__.py").write_text("")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(debian, "RELEASE", OTHER_RELEASE)
    package = package_for("amd64", OTHER_MINOR)
    info = read_package(package)
    assert (info.arch, info.python_minor) == ("amd64", OTHER_MINOR)
    with clean_debian(package, tmp_path) as router:
        old = debian.repack(package, "0.0.1-1", tmp_path, add_a_folder)
        shutil.copy(old, router.root / "old.deb")
        router.run("dpkg --install /old.deb; dpkg --install /root/new.deb")
        library = router.root / "usr/lib/meshkey"
        assert not list(library.rglob("dropped"))
        compiled = list(library.rglob(f"*.cpython-3{OTHER_MINOR}.pyc"))
        assert len(compiled) == len(list(library.rglob("*.py"))) > 100
        used = int(router.run("du --summarize --apparent-size /usr/lib/meshkey").split()[0])
        assert used <= info.installed_kib <= 1.2 * used

        enrol(router, controller_dir := tmp_path / "controller_dir")
        with running(router):
            bootstrap_key = key_in_use(router)
            apply(router, controller_dir)
            eventually(lambda: key_in_use(router) != bootstrap_key)
        router.run("dpkg --remove meshkeyd; test ! -e /usr/lib/meshkey")


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    """Made from the source archive of a checkout that is then deleted."""
    folder = tmp_path_factory.mktemp("wheel")
    source = shutil.copytree(checkout, folder / "source")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, source], check=True)
    shutil.rmtree(source)
    return next(folder.glob("*.whl"))


class Laptop:
    """The wheel in a venv that has no pip yet, with no program at all on the PATH."""

    def __init__(self, wheel, folder):
        self.folder, self.python = folder, folder / "venv/bin/python"
        self.cache = folder / "cache/meshkey/packages" / f"amd64-python3.{MINOR}"
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
        install = ["--python", self.python, "install", "--quiet", "--no-deps", wheel, "click"]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        site = sysconfig.get_path("purelib", "venv", {"base": folder / "venv"})
        self.meshkey = Path(site, "meshkey")

    def start(self, **environment):
        own = {"PATH": str(self.folder), "XDG_CACHE_HOME": str(self.folder / "cache")}
        return subprocess.Popen(
            [self.python, "-c", PACKAGE_FOR],
            cwd=self.folder,
            env=os.environ | own | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    def ask(self, code=0, **options):
        process = self.start(**options)
        said = process.communicate()[0].strip()
        assert process.returncode == code and "Traceback" not in said, said
        return said


def listing(package):
    """Modes, owners and names."""
    lines = subprocess.check_output(["dpkg-deb", "--contents", package], text=True).splitlines()
    return [(words[0], words[1], words[-1]) for words in map(str.split, lines)]


def test_an_installed_wheel_builds_the_same_package_once(wheel, package, tmp_path):
    laptop = Laptop(wheel, tmp_path)
    for name in shipped_names():
        assert (laptop.meshkey / name).read_bytes() == shipped(name)
    for script in debian.PROJECT.glob("controller/**/*.sh"):
        assert (laptop.meshkey / script.relative_to(debian.PROJECT)).exists()

    advice = re.search(r"needs pip.* Run `(.*?)`", laptop.ask(code=1))
    subprocess.run(shlex.split(advice[1]), check=True)
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path)}
    assert "Connect this machine to PyPI" in laptop.ask(code=1, **offline)

    killed = laptop.start()
    eventually(lambda: list(laptop.cache.glob("draft-*/root")), 300)
    os.killpg(killed.pid, signal.SIGKILL)
    killed.communicate()
    rivals = [laptop.start(), laptop.start()]
    (built,) = {Path(each.communicate()[0].strip()) for each in rivals}
    assert listing(built) == listing(package)
    assert {each.name for each in laptop.cache.iterdir()} == {"lock", built.parent.name}
    assert laptop.ask(**offline) == str(built)

    (laptop.meshkey / "deploy/macsec/added.conf").write_text("")
    assert any(name.endswith("macsec/added.conf") for *_, name in listing(laptop.ask()))


@pytest.mark.parametrize(
    ("arch", "minor", "said"),
    [
        ("armhf", 11, "apt-get install gcc-arm-linux-gnueabihf"),
        ("armhf", 12, "no armhf package for Python 3.12"),
        ("mips", 11, "no package for mips"),
        ("amd64", 9, "no package for amd64 with Python 3.9"),
    ],
)
def test_what_cannot_be_built_is_named(arch, minor, said, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(OperationError, match=said):
        package_for(arch, minor)


def test_a_users_file_is_read_as_dpkg_reads_it_or_is_refused(package, tmp_path):
    def rename(files):
        control = files / "DEBIAN/control"
        control.write_text(control.read_text().replace("Package: meshkeyd", "Package: other"))

    info = read_package(package)
    show = ["dpkg-deb", "--show", "--showformat=${Version} ${Architecture} ${Installed-Size}"]
    shown = subprocess.check_output([*show, package], text=True)
    assert (shown, info.python_minor) == (f"{info.version} amd64 {info.installed_kib}", MINOR)
    assert read_package(debian.repack(package, "9-1", tmp_path, lambda _: None)).version == "9-1"

    whole = package.read_bytes()
    wrong = {
        b"": "not a .deb file",
        whole[:72]: "cut short",
        whole[:-1000]: "cut short",
        whole[:150] + bytes(500) + whole[650:]: "control file is damaged",
        debian.repack(package, "8-1", tmp_path, rename).read_bytes(): "Package is 'other'",
    }
    for data, said in wrong.items():
        (path := tmp_path / "given.deb").write_bytes(data)
        with pytest.raises(InputError, match=said):
            read_package(path)
    with pytest.raises(InputError, match="cannot read"):
        read_package(tmp_path)
