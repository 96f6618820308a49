"""Carrying an adoption out. Every step may be repeated, so the command may be killed anywhere."""

import contextlib
import io
import tarfile
import threading
import time
from collections.abc import Callable, Container, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import msgspec

from ...crypto.identity import Subject, is_router_name
from ...host.bundle import BOOTSTRAP_FILE
from ...host.errors import InputError, OperationError
from ...host.files import write_private
from ...protocol.wire.fields import as_text
from ...protocol.wire.messages import Report
from ..mesh.caches import remember_macs
from ..mesh.calls import with_caller
from ..mesh.enrolment import check_key, credentials, enrolled_router, entry_for, read_request
from ..mesh.inventory import Inventory
from ..mesh.syncing import survey_and_learn
from ..packaging import package_for
from .planning import Adoption, RouterPlan
from .requirements import missing_packages
from .ssh import RouterError, Ssh, script

INSTALL_SECONDS, STAGE_SECONDS, CHECK_SECONDS = 3600, 900, 300
# For a daemon that has just started to find its peers, its cores and its share.
SETTLE_SECONDS, POLL_SECONDS = 60.0, 5.0
# A fault in any other area may be the neighbours', or pass once the mesh is whole.
_OWN_AREAS = ("config", "state", "daemon", "broker")

T = TypeVar("T")
R = TypeVar("R")


@dataclass
class RouterResult:
    """How one router's adoption went."""

    failure: str | None = None
    warnings: list[str] = field(default_factory=list)


class _Finding(msgspec.Struct):
    area: str
    level: str
    code: str
    message: str
    advice: str | None = None


class _Checked(msgspec.Struct):
    findings: list[_Finding]


def in_parallel(work: Callable[[T], R], items: Iterable[T], most: int) -> list[R]:
    pool = ThreadPoolExecutor(most)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


class Adopter:
    """Installs, enrols, stages and checks the routers of one plan."""

    def __init__(
        self,
        inventory: Inventory,
        ssh: Ssh,
        parallel: int,
        timeout: float,
        say: Callable[[str], None],
    ) -> None:
        self._inventory, self._ssh, self._parallel = inventory, ssh, parallel
        self._timeout, self._say = timeout, say
        self._lock = threading.Lock()
        self._outcomes: dict[str, RouterResult] = {}
        self._done = 0

    def adopt(self, adoption: Adoption) -> dict[str, RouterResult]:
        """By name, for each router that can take part."""
        inventory, routers = self._inventory, adoption.fit
        self._outcomes = {each.name: RouterResult() for each in routers}
        if inventory.state.restored and any(each.may_replace for each in routers):
            with_caller(inventory, survey_and_learn, self._timeout)  # for their present keys
        packages = self._get_packages(routers)
        if adoption.password:
            password = adoption.password + b"\n"
            write_private(inventory.folder / BOOTSTRAP_FILE, password, for_folder_owner=True)
        inventory.update(mesh=adoption.defaults)
        # So that a cutover can name those that could not take part, too.
        seen = [each for each in adoption.routers if each.inspection and is_router_name(each.name)]
        remember_macs(
            inventory,
            {r.name: tuple(x.mac for x in r.inspected.radios if x.mac and x.meshed) for r in seen},
        )

        def adopt_one(router: RouterPlan) -> None:
            if not self._outcomes[router.name].failure:
                self._try(router, lambda: self._set_up(router, packages.get(router.name)))

        cores = inventory.manifest.body.core_names if inventory.manifest else []
        serial = [r for r in routers if r.name in cores and (r.installs or r.files)]
        in_parallel(adopt_one, [each for each in routers if each not in serial], self._parallel)
        for core in serial:
            self._outcomes[core.name].failure = self._why_needed(core.name)
            adopt_one(core)
            if not self._outcomes[core.name].failure:
                self._await_share(core.name)
        started = [each for each in routers if not self._outcomes[each.name].failure]
        self._say("Checking.")
        in_parallel(lambda r: self._try(r, lambda: self._check(r)), started, self._parallel)
        self._call(started)
        return self._outcomes

    def _get_packages(self, routers: Sequence[RouterPlan]) -> dict[str, Path]:
        packages, kinds = {}, {}
        for router in (each for each in routers if each.installs):
            kind = (router.inspected.word("arch"), router.inspected.python_minor or 0)
            if router.package is None and kind not in kinds:
                self._say(f"Getting the package for {kind[0]} and Python 3.{kind[1]}.")
                kinds[kind] = _build(*kind)
            if isinstance(package := router.package or kinds[kind], Path):
                packages[router.name] = package
            else:
                self._outcomes[router.name].failure = package
        return packages

    def _try(self, router: RouterPlan, step: Callable[[], None]) -> None:
        try:
            step()
        except (RouterError, InputError) as error:
            self._outcomes[router.name].failure = str(error)
            self._say(f"{router.name}: failed")

    def _set_up(self, router: RouterPlan, package: Path | None) -> None:
        inventory, ssh, host, name = self._inventory, self._ssh, router.host.ssh, router.name
        data, missing = (
            package.read_bytes() if package else b"",
            missing_packages(router.inspected, router.backend),
        )
        if data or missing:
            self._say(f"{name}: installing")
        words = (name, str(len(data)), *missing)
        request = ssh.run(host, script("install.sh"), *words, stdin=data, seconds=INSTALL_SECONDS)
        subject = read_request(request[-4096:], name, "its request")
        with self._lock:
            if router.may_replace:
                self._replace_key(subject)
            entry = entry_for(inventory, subject, router.address, router.port)
            if router.radios:
                entry = msgspec.structs.replace(entry, entry=not router.inspected.over_the_mesh)
            inventory.update(routers=inventory.state.routers | {name: entry})
            issued = {} if router.enrolled else credentials(inventory, subject)
        files = router.files | {f"meshkey/{file}": each for file, each in issued.items()}
        ssh.run(host, script("stage.sh"), *files, stdin=_archive(files), seconds=STAGE_SECONDS)
        with self._lock:
            self._done += 1
            if data or files:
                inventory.note(f"{'Installed meshkeyd on' if data else 'Set up'} {name}.", [name])
            self._say(f"{name}: running ({self._done} of {len(self._outcomes)})")

    def _replace_key(self, new: Subject) -> None:
        if enrolled_router(self._inventory, new.name).public_key == new.public_key:
            return
        # Fresh installs often share a host name, and the router that has it must not be evicted.
        if new.name in self._inquire({new.name}):
            raise RouterError(
                f"the router that is enrolled as {new.name} still answers: see --name"
            )
        check_key(self._inventory, new)
        self._inventory.give_up_key(new.name, new_key=new.public_key)

    def _inquire(self, names: Container[str]) -> dict[str, Report]:
        peers = [each for each in self._inventory.peers if each.name in names]
        return with_caller(self._inventory, lambda caller: caller.inquire(peers), self._timeout)

    def _holders(self) -> set[str]:
        assert self._inventory.manifest is not None
        reports = self._inquire(self._inventory.manifest.body.core_names)
        return {name for name, each in reports.items() if each.status.has_share}

    def _why_needed(self, core: str) -> str | None:
        """A service built with no spare core has no quorum during a restart, but keeps its key."""
        assert self._inventory.manifest is not None
        service, holders = self._inventory.manifest.body, self._holders()
        needed = min(service.threshold, len(service.cores) - 1)
        if (holders and core not in holders) or len(holders - {core}) >= needed:
            return None
        return (
            f"it is a core, and only {len(holders - {core})} others answer with a share, so its "
            "restart would end the quorum: see `meshkey status`"
        )

    def _await_share(self, core: str) -> None:
        deadline = time.monotonic() + SETTLE_SECONDS
        while core not in self._holders() and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)

    def _check(self, router: RouterPlan) -> None:
        deadline, outcome = time.monotonic() + SETTLE_SECONDS, self._outcomes[router.name]
        while (faults := self._findings(router)) and time.monotonic() < deadline:
            if all(each.level != "error" for each in faults):
                break
            time.sleep(POLL_SECONDS)
        for each in faults:
            text = as_text(f"{each.message}. {each.advice or ''}".strip())
            if each.level == "error" and each.area in _OWN_AREAS and each.code != "problem":
                raise RouterError(f"`meshkeyd check` says: {text}")
            outcome.warnings.append(text)

    def _findings(self, router: RouterPlan) -> list[_Finding]:
        output = self._ssh.run(router.host.ssh, "meshkeyd check --json; :", seconds=CHECK_SECONDS)
        with contextlib.suppress(ValueError, RecursionError):
            found = msgspec.json.decode(output[output.index(b"{\n") :], type=_Checked).findings
            expected = ("ok", "unsettled", *["no_manifest"] * (self._inventory.manifest is None))
            return [each for each in found if each.code not in expected][:16]
        raise RouterError("`meshkeyd check` gave no findings; run it there")

    def _call(self, routers: Sequence[RouterPlan]) -> None:
        """ssh may have come by a jump host or a cable, where the other commands cannot."""
        running = [each for each in routers if not self._outcomes[each.name].failure]
        answered = self._inquire({each.name for each in running})
        for router in running:
            if router.name not in answered and not router.unboxed:
                self._outcomes[router.name].warnings.append(
                    f"it does not answer this machine at {router.address}, port {router.port}. "
                    "The other commands need a route there, and that port open"
                )


def _build(arch: str, python_minor: int) -> Path | str:
    """The package, or why there is none."""
    try:
        return package_for(arch, python_minor)
    except OperationError as error:
        return error.message


def _archive(files: dict[str, bytes]) -> bytes:
    with io.BytesIO() as buffer:
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            for path, data in files.items():
                member = tarfile.TarInfo(path)
                member.size, member.mode = len(data), 0o640
                archive.addfile(member, io.BytesIO(data))
        return buffer.getvalue()
