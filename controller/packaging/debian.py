"""The Debian package."""

import gzip
import hashlib
from pathlib import Path
from string import Template

from .archives import ar, tar
from .armhf import cross_compile
from .sources import Sources
from .staging import LIBRARY, stage_daemon
from .target import Target

_GLIBC_MINOR = 36  # Debian 12
_CONTROLLER_UNITS = ("systemd/meshkey-watch.service", "systemd/meshkey-refresh.service")
# Where this file exists, postinst makes the bytecode and prerm removes it.
_COMPILE_MARK = f"{LIBRARY}/compile-at-install"
# Bytecode takes up to this many times the room of its source.
_BYTECODE_RATIO = 1.6


def deb_name(sources: Sources, target: Target, revision: str) -> str:
    return f"meshkeyd_{sources.version}-{revision}_{target.arch}.deb"


def build_deb(sources: Sources, target: Target, revision: str, work: Path) -> Path:
    """Returns the package, which is in `work`."""
    minor, machine = target.python_minor, target.machine
    platforms = [f"manylinux_2_{each}_{machine}" for each in range(_GLIBC_MINOR, 16, -1)]
    platforms.append(f"manylinux2014_{machine}")
    depends = [f"python3 (>= 3.{minor})", f"python3 (<< 3.{minor + 1})"]
    depends.append(f"libc6 (>= 2.{_GLIBC_MINOR})")
    options: list[str | Path] = []
    if target.arch == "armhf":
        options += ["--find-links", cross_compile(sources, target, work)]
        platforms.append(f"linux_{machine}")
        depends.append("libffi8")
    root = stage_daemon(sources, target, work, platforms, *options)
    _stage_system_files(sources, root)
    if not target.has_our_python:
        (root / _COMPILE_MARK).touch()

    control = work / "control"
    for name in sources.matching("deploy/debian/*"):
        sources.place(name, control / Path(name).name)
    fields = Template(sources.files["deploy/debian/control"].decode()).substitute(
        version=f"{sources.version}-{revision}",
        arch=target.arch,
        kib=_installed_kib(root),
        depends=", ".join(depends),
    )
    (control / "control").write_bytes(fields.encode())
    (control / "md5sums").write_bytes(_checksums(root).encode())
    suffix, data = _compress(tar(root, with_top=True))
    members = {
        "debian-binary": b"2.0\n",
        "control.tar.gz": gzip.compress(tar(control, with_top=True)),
        f"data.tar.{suffix}": data,
    }
    package = work / deb_name(sources, target, revision)
    package.write_bytes(ar(members))
    return package


def _stage_system_files(sources: Sources, root: Path) -> None:
    for unit in sources.matching("systemd/meshkey*.service"):
        if unit not in _CONTROLLER_UNITS:
            sources.place(unit, root / "lib/systemd/system" / Path(unit).name)
    for kind in ("sysusers", "tmpfiles"):
        sources.place(f"systemd/meshkeyd.{kind}", root / f"usr/lib/{kind}.d/meshkeyd.conf")
    for name in sources.matching("deploy/apparmor/*"):
        sources.place(name, root / "etc/apparmor.d/abstractions" / Path(name).name)
    for name in (*sources.matching("deploy/access/*"), *sources.matching("deploy/macsec/*")):
        sources.place(name, root / "usr/share/meshkey/examples" / name.removeprefix("deploy/"))


def _installed_kib(root: Path) -> int:
    """With the bytecode, also where the router is to make it."""
    sizes = [each.stat().st_size for each in root.rglob("*")]
    if (root / _COMPILE_MARK).exists():
        sizes += [int(each.stat().st_size * _BYTECODE_RATIO) for each in root.rglob("*.py")]
    return sum(-(-size // 1024) for size in sizes)


def _checksums(root: Path) -> str:
    return "".join(
        f"{hashlib.md5(each.read_bytes(), usedforsecurity=False).hexdigest()}  "
        f"{each.relative_to(root).as_posix()}\n"
        for each in sorted(root.rglob("*"))
        if each.is_file()
    )


def _compress(data: bytes) -> tuple[str, bytes]:
    try:
        import lzma
    except ImportError:  # A Python that was compiled without liblzma.
        return "gz", gzip.compress(data)
    return "xz", lzma.compress(data, preset=3)
