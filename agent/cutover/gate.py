"""The daemon's side: a staged back end runs only while the keeper has its links at such a stage."""

import asyncio
import contextlib
import fcntl
import socket
from collections.abc import Callable, Sequence
from pathlib import Path

from ...host.bundle import BOOTSTRAP_FILE
from ...host.errors import InputError
from ...protocol.wire.cutover import Stage
from ...protocol.wire.links import Links
from ...protocol.wire.messages import Backbone, CutoverReport
from .. import clock
from ..backends import Backend, CommandBackend, MacsecBackend, SaeBackend
from ..backends.context import BackendContext
from . import records
from .records import LINKS_FILE, News, Staging

POLL_SECONDS = 1.0
# Under sae, the time until the back end starts is part of the outage.
TRIAL_POLL_SECONDS = 0.05
SILENT_SECONDS = 90.0
_GET_HARDWARE_ADDRESS = 0x8927


class Gate:
    """Starts and stops the back ends as the keeper moves the links."""

    def __init__(
        self, folder: Path, backends: Sequence[Backend], contexts: Sequence[BackendContext]
    ) -> None:
        self._folder, self._backends = folder, list(zip(backends, contexts, strict=True))
        self._staging = records.load(folder / LINKS_FILE, Staging)
        self._staged = {each.interface for each in self._staging.links} if self._staging else set()
        self._news: News | None = None
        self._reached_at = 0.0
        self.moved = asyncio.Event()
        """Set when the links have reached a stage, so that the radios are read again."""

    @property
    def on_trial(self) -> bool:
        return self._news is not None and self._news.progress.on_trial

    @property
    def problem(self) -> str | None:
        if self._staging is None:
            return None
        if self._news is None or clock.now() > self._news.written_at + SILENT_SECONDS:
            return "their keeper is not running: `systemctl enable --now meshkey-links`"
        return self._news.problem

    async def run(self, tell: Callable[[str, float], None]) -> None:
        """Run the back ends. `tell` learns whether the links are staged, moving or keyed."""
        tasks: dict[int, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                if self._staging:
                    self._read_news(tell)
                for number, (backend, context) in enumerate(self._backends):
                    context.overlapping = self._is_staged(backend) and not self._at_rest
                    if self._may_run(backend) and number not in tasks:
                        tasks[number] = group.create_task(backend.run(context))
                    elif not self._may_run(backend) and (task := tasks.pop(number, None)):
                        task.cancel()
                        await asyncio.wait([task])
                        context.note(None)
                if self._staging is None:
                    return
                await asyncio.sleep(TRIAL_POLL_SECONDS if self.on_trial else POLL_SECONDS)

    def report(self, links: Links, read_at: float) -> CutoverReport:
        """`links` are the radios' peers, as they were at `read_at`."""
        news, staging = self._news, self._staging
        progress = news.progress if news else None
        return CutoverReport(
            clock.boot_id(),
            clock.now(),
            tuple(
                self._backbone(backend, context, links if read_at > self._reached_at else Links())
                for backend, context in self._backends
                if isinstance(backend, MacsecBackend | SaeBackend)
            ),
            hands_on=any(isinstance(each, CommandBackend) for each, _ in self._backends),
            has_bootstrap_key=(self._folder / BOOTSTRAP_FILE).exists(),
            settled=progress.settled if progress else None,
            reached=news.reached if news else None,
            terms=progress.terms if progress else None,
            on_trial=self.on_trial,
            dwell=staging.dwell if staging else 0.0,
            has_way_back=staging is not None and not staging.unboxed,
        )

    def _read_news(self, tell: Callable[[str, float], None]) -> None:
        last = self._news
        with contextlib.suppress(InputError):
            self._news = records.load(records.NEWS_FILE, News) or last
        if (news := self._news) is None:
            return
        if last is None or news.reached != last.reached:
            self._reached_at = clock.now()
            self.moved.set()
        if last is None or news.progress != last.progress:
            state = "keyed" if news.progress.settled == Stage.KEYED else "staged"
            tell(state if self._at_rest else "moving", clock.now())

    @property
    def _at_rest(self) -> bool:
        progress = self._news.progress if self._news else None
        return progress is None or (progress.stage == progress.settled and not progress.on_trial)

    def _is_staged(self, backend: Backend) -> bool:
        return isinstance(backend, MacsecBackend | SaeBackend) and backend.interface in self._staged

    def _may_run(self, backend: Backend) -> bool:
        if not self._is_staged(backend):
            return True
        stage = self._news.progress.stage if self._news else Stage.OLD
        return stage == Stage.KEYED if isinstance(backend, SaeBackend) else stage != Stage.OLD

    def _backbone(
        self, backend: MacsecBackend | SaeBackend, context: BackendContext, links: Links
    ) -> Backbone:
        mac, staged = _address_of(backend.interface), self._is_staged(backend)
        kind = "macsec" if isinstance(backend, MacsecBackend) else "sae"
        proves = kind == "macsec" and self._may_run(backend)
        return Backbone(
            kind, mac, staged, (*sorted(context.proven),) if proves else links.peers(mac)
        )


def _address_of(interface: str) -> str | None:
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as any_socket:
        request = interface.encode().ljust(40, b"\0")
        return fcntl.ioctl(any_socket, _GET_HARDWARE_ADDRESS, request)[18:24].hex(":")
    return None
