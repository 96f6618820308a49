"""Having the user's babeld run on the MACsec devices too.

babeld reads its config once, so it must be restarted, and it takes its routes along when it ends.
Copies of them, at a metric that loses to every other route, carry the traffic meanwhile.
"""

import os
import re
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...host.files import write_private
from . import programs
from .addresses import BABEL, HOLD_METRIC, read_routes
from .tools import StepFailed, ip_batch

MARK = " # added by meshkey cutover\n"
# babeld does not redistribute routes of this protocol.
_BOOT = "3"
# The babeld that was last seen running, and a mark that it has yet to read its changed config.
LAST_SEEN_FILE = Path("/run/meshkey-links/babeld.json")
RESTART_DUE_FILE = Path("/run/meshkey-links/babeld-restart-due")
# One that dislikes its config has ended by then.
START_SECONDS = 1.0


def with_devices(config: str, statements: Sequence[str], devices: Mapping[str, str]) -> str:
    """`config`, saying of each device what it and the command line say of its bare interface."""
    own = [line for line in config.splitlines(keepends=True) if not line.endswith(MARK)]
    if not devices:
        return "".join(own)
    lines = []
    for line in own:
        lines += [line if line.endswith("\n") else f"{line}\n", *_copies(line, devices)]
    # babeld would take the device for a cable. Of two values for one interface the later counts.
    typed = any(
        re.match(r"\s*default\b[^#]*\b(type|wired)\b", each) for each in (*own, *statements)
    )
    first = [
        f"interface {each}{'' if typed else ' type wireless'}{MARK}" for each in devices.values()
    ]
    first += [copy for each in statements for copy in _copies(each, devices)]
    return "".join([*first, *lines])


def _copies(line: str, devices: Mapping[str, str]) -> list[str]:
    statement, copies = line.partition("#")[0].strip(), []
    for bare, device in devices.items():
        copy, count = re.subn(
            rf'(^interface|\sif)\s+"?{re.escape(bare)}"?(?=\s|$)', rf"\1 {device}", statement
        )
        copies += [copy + MARK] * bool(count)
    return copies


def is_due(config: Path, devices: Mapping[str, str]) -> bool:
    return (MARK in _read(config)) != bool(devices) or RESTART_DUE_FILE.exists()


def run_on(config: Path, devices: Mapping[str, str]) -> None:
    """`devices` go by their bare interfaces. With none, the config is the user's own again."""
    text = _read(config)
    running = list(programs.running("babeld"))
    if len(running) > 1:
        raise StepFailed("more than one babeld runs, and it is not clear which to restart")
    if running:
        write_private(LAST_SEEN_FILE, msgspec.json.encode(running[0][1]))
    babeld = None
    if LAST_SEEN_FILE.exists():
        babeld = msgspec.json.decode(LAST_SEEN_FILE.read_bytes(), type=programs.Program)
    options = programs.read_options("babeld", babeld.command)[0] if babeld else []
    statements = [value for option, value in options if option == "-C" and value.isprintable()]
    RESTART_DUE_FILE.touch()
    if (wanted := with_devices(text, statements, devices)) != text:
        _rewrite(config.resolve(), wanted)
    if babeld:  # At boot there is none yet.
        programs.restart(running[0][0] if running else None, babeld)
        time.sleep(START_SECONDS)
        if not any(programs.running("babeld")):
            raise StepFailed("babeld did not start again; its log says why")
    RESTART_DUE_FILE.unlink()


def hold_routes() -> bool:
    """Whether there are any."""
    held = [
        replace(route, protocol=_BOOT, metric=HOLD_METRIC).line("replace", device)
        for device, route in read_routes("proto", BABEL)
    ]
    ip_batch(held, check=False)
    return bool(held)


def release_routes() -> None:
    held = read_routes("metric", str(HOLD_METRIC))
    lines = [replace(route, metric=HOLD_METRIC).line("delete", device) for device, route in held]
    ip_batch(lines, check=False)


def _read(config: Path) -> str:
    return config.read_text(errors="surrogateescape") if config.exists() else ""


def _rewrite(config: Path, text: str) -> None:
    draft = config.with_name(f".{config.name}.meshkey")
    write_private(draft, text.encode(errors="surrogateescape"))
    if config.exists():
        shutil.copymode(config, draft)
        os.chown(draft, config.stat().st_uid, config.stat().st_gid)
    draft.replace(config)
