"""The user's own wpa_supplicant and babeld: finding them, stopping them and starting them again."""

import contextlib
import getopt
import os
import signal
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from .tools import StepFailed, run

EXIT_SECONDS = 10.0
_OPTIONS = {
    "wpa_supplicant": "b:Bc:C:D:de:f:g:G:hi:I:KLMm:No:O:p:P:qsTtuvW",
    "babeld": "m:p:h:H:i:k:A:srS:d:g:G:lwz:M:t:T:c:C:DL:I:V",
}


class Program(msgspec.Struct, frozen=True):
    """A running program, with all that it takes to start it again."""

    name: str
    command: tuple[str, ...]
    folder: str
    unit: str | None
    """None unless the unit exists to run this program, so that stopping it stops nothing else."""
    as_root: bool


def read_options(name: str, command: Sequence[str]) -> tuple[list[tuple[str, str]], list[str]]:
    """The options of a command line with their values, and its other words."""
    try:
        return getopt.gnu_getopt(list(command[1:]), _OPTIONS[name])
    except getopt.GetoptError:
        return [], []


def running(name: str) -> Iterator[tuple[int, Program]]:
    """Those that root or the system's units run in this network, but not meshkey's own."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (process / "comm").read_bytes() == f"{name}\n".encode() and (
                found := _read(process, name)
            ):
                yield int(process.name), found


def kill(pid: int, program: Program) -> None:
    """With no time to tidy up, in which wpa_supplicant would set its interface down."""
    _signal_and_wait(pid, signal.SIGKILL)
    if program.unit:
        run("systemctl", "stop", "--job-mode=ignore-dependencies", program.unit, check=False)


def start(program: Program) -> None:
    """A unit is restarted, since an init script's counts as active after its process has gone."""
    if program.unit:
        run("systemctl", "reset-failed", program.unit, check=False)
        try:
            run("systemctl", "restart", "--job-mode=ignore-dependencies", program.unit)
            return
        except StepFailed:  # A unit that was made on the spot goes with its process.
            if not program.as_root or any(each == program for _, each in running(program.name)):
                raise
    place = f"--working-directory={program.folder}"
    # systemd would expand variables in the words.
    words = (each.replace("$", "$$") for each in program.command)
    run("systemd-run", "--collect", "--property=ExitType=cgroup", place, "--", *words)


def restart(pid: int | None, program: Program) -> None:
    if pid and not program.unit:
        _signal_and_wait(pid, signal.SIGTERM)
    start(program)


def _read(process: Path, name: str) -> Program | None:
    """Any user can give a process this name, and must not get its command line run as root."""
    group = (process / "cgroup").read_text().strip().rpartition(":")[2]
    unit, program = group.rpartition("/")[2], (process / "exe").readlink().name
    if program.removesuffix(" (deleted)") != name or unit.startswith("meshkey"):
        return None
    if (process / "ns/net").readlink() != Path("/proc/self/ns/net").readlink():
        return None
    main = ("systemctl", "show", "--value", "--property=MainPID", unit)
    as_root = "\nUid:\t0\t0\t0\t0\n" in (process / "status").read_text()
    own = group.startswith("/system.slice/") and (
        name in unit or (as_root and run(*main, check=False).strip() == process.name)
    )
    words = (process / "cmdline").read_bytes().decode(errors="replace").split("\0")[:-1]
    folder = str((process / "cwd").readlink())
    return (
        Program(name, (*words,), folder, unit if own else None, as_root) if own or as_root else None
    )


def _signal_and_wait(pid: int, number: signal.Signals) -> None:
    deadline = time.monotonic() + EXIT_SECONDS
    with contextlib.suppress(ProcessLookupError, FileNotFoundError):
        os.kill(pid, number)
        while Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z":
            if time.monotonic() > deadline:
                raise StepFailed(f"process {pid} does not end")
            time.sleep(0.01)
