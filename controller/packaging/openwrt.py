"""The archive to unpack on OpenWrt."""

import gzip
from pathlib import Path

from .archives import tar
from .sources import Sources
from .staging import stage_daemon
from .target import Target
from .tools import BuildError


def build_openwrt(sources: Sources, target: Target, revision: str, work: Path) -> Path:
    """Returns the archive, which is in `work`."""
    python = f"python3.{target.python_minor}"
    if target.arch == "armhf":
        raise BuildError(
            "cryptography has no wheel for 32-bit ARM with musl: choose amd64 or arm64."
        )
    if not target.has_our_python:
        raise BuildError(f"an archive must bring its bytecode: build it with PYTHON={python}.")
    platforms = [f"musllinux_1_{minor}_{target.machine}" for minor in (2, 1)]
    root = stage_daemon(sources, target, work, platforms)
    # Builds of Python for musl disagree on the tag in a module's name. All accept none.
    for module in sorted(root.rglob("*.cpython-*.so")):
        module.rename(module.with_name(f"{module.name.split('.')[0]}.so"))
    sources.place("deploy/openwrt/meshkeyd.init", root / "etc/init.d/meshkeyd")
    sources.place("deploy/openwrt/meshkeyd.keep", root / "lib/upgrade/keep.d/meshkeyd")
    archive = work / f"meshkeyd_{sources.version}-{revision}_openwrt_{python}_{target.arch}.tar.gz"
    archive.write_bytes(gzip.compress(tar(root, with_top=False), compresslevel=6))
    return archive
