"""Build meshkeyd for routers: a Debian package, or an archive to unpack on OpenWrt."""

import argparse
import re
import shutil
import sys
import tempfile
from pathlib import Path

from .debian import build_deb
from .openwrt import build_openwrt
from .sources import ROOT, Sources
from .target import ARCHITECTURES, PYTHON_MINORS, Target
from .tools import BuildError


def _revision(text: str) -> str:
    if not re.fullmatch(r"[0-9][A-Za-z0-9+.~]*", text):
        raise argparse.ArgumentTypeError("use a digit, then letters, digits or + . ~")
    return text


def main() -> None:
    builders = {"deb": build_deb, "openwrt": build_openwrt}
    pythons = {f"3.{minor}": minor for minor in PYTHON_MINORS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=builders)
    parser.add_argument("--arch", choices=ARCHITECTURES, default="amd64")
    parser.add_argument("--python", choices=pythons, help="the router's, if it is not this one")
    parser.add_argument(
        "--revision", type=_revision, default="1", help="raise it to ship newer libraries"
    )
    parser.add_argument("--out", type=Path, default=ROOT / "dist", metavar="FOLDER")
    arguments = parser.parse_args()
    target = Target(arguments.arch, pythons.get(arguments.python, sys.version_info.minor))
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="meshkey-build-") as work:
            Path(work).chmod(0o755)  # apt downloads as a user of its own
            built = builders[arguments.kind](Sources.read(), target, arguments.revision, Path(work))
            print(shutil.move(built, arguments.out / built.name))
    except (BuildError, OSError) as error:
        sys.exit(str(error))
