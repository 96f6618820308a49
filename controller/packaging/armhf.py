"""The armhf wheels that PyPI lacks, cross-compiled against Debian's armhf headers."""

import shlex
import shutil
import sys
from pathlib import Path

from .sources import Sources
from .target import Target
from .tools import BuildError, Unbuildable, pip, run

_TRIPLET = "arm-linux-gnueabihf"
_WITHOUT_WHEEL = ("cffi", "msgspec")
_DEBIAN_RELEASES = {11: "bookworm", 13: "trixie"}  # by the minor version of their Python


def cross_compile(sources: Sources, target: Target, work: Path) -> Path:
    """Returns the folder of the wheels."""
    minor, wheels, sysroot = target.python_minor, work / "wheels", work / "sysroot"
    if minor not in _DEBIAN_RELEASES:
        raise Unbuildable(
            f"there is no armhf package for Python 3.{minor}, since no Debian release has its "
            "headers. Put Debian 12, Debian 13 or a 64-bit system on that router."
        )
    if missing := [each for each in (f"{_TRIPLET}-gcc", "mmdebstrap") if not shutil.which(each)]:
        raise BuildError(
            f"building for armhf needs {' and '.join(missing)}. On Debian or Ubuntu, run "
            f"`apt-get install gcc-{_TRIPLET} libc6-dev-armhf-cross mmdebstrap`."
        )
    run(
        f"mmdebstrap could not fetch the armhf headers of Debian {_DEBIAN_RELEASES[minor]}",
        "Connect this machine to a Debian mirror, install debian-archive-keyring, and try again.",
        *("mmdebstrap", "--variant=extract", "--mode=chrootless", "--arch=armhf"),
        *("--include=libpython3-dev,libffi-dev", _DEBIAN_RELEASES[minor], sysroot),
    )
    sources.place("agent/requirements.txt", constraints := work / "constraints.txt")
    compiler, include = [f"{_TRIPLET}-gcc", f"--sysroot={sysroot}"], sysroot / "usr/include"
    pip(
        f"pip could not build {' and '.join(_WITHOUT_WHEEL)} for armhf",
        "Connect this machine to PyPI, install libc6-dev-armhf-cross, and try again.",
        # pip's cache would take these for wheels of this machine.
        *("wheel", "--no-deps", "--no-cache-dir", "--no-binary", ",".join(_WITHOUT_WHEEL)),
        *("--constraint", constraints, "--wheel-dir", wheels, *_WITHOUT_WHEEL),
        CC=shlex.join([*compiler, f"-I{include}/python3.{minor}", f"-I{include}/{_TRIPLET}"]),
        CFLAGS="-O2 -DNDEBUG -fstack-protector-strong",
        LDSHARED=shlex.join([*compiler, "-shared", "-s", "-Wl,-z,relro"]),
        PKG_CONFIG_LIBDIR=f"{sysroot}/usr/lib/{_TRIPLET}/pkgconfig",
        PKG_CONFIG_SYSROOT_DIR=str(sysroot),
        SETUPTOOLS_EXT_SUFFIX=f".cpython-3{minor}-{_TRIPLET}.so",
        _PYTHON_HOST_PLATFORM="linux-armv7l",
    )
    # The headers decide which Python a module suits, but pip names a wheel after its own.
    for wheel in list(wheels.iterdir()):
        name = wheel.name.replace(f"-cp3{sys.version_info.minor}", f"-cp3{minor}")
        wheel.rename(wheel.with_name(name))
    return wheels
