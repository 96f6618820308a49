"""The keeper: it follows the trials and verdicts that the daemon stores, and keeps the links so.

It never undoes single steps. At each change, and whenever the kernel announces one, it compares the
interfaces with what the stage calls for and makes up the difference. So it may be killed anywhere.

Of the daemon's files it takes only stages and times. What it does as root comes from `links.json`.
"""

import contextlib
import logging
import os
import select
import socket
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...host.errors import InputError
from ...host.files import write_private
from ...protocol.router.stages import Progress
from ...protocol.wire.cutover import Stage, Terms
from .. import clock
from ..notify import notify
from . import records
from .links import Links
from .records import LINKS_FILE, Kept, News, Staging
from .tools import StepFailed

POLL_SECONDS = 0.5
RETRY_SECONDS = 1.0
LOOK_SECONDS = 30.0
NEWS_SECONDS = 10.0
# Under sae a router in doubt can hear the verdict only on the other set-up, and loses its own
# links while it listens. So it does only if a former peer is there, and once after each pause.
ASK_SECONDS = 90.0
ASK_PAUSES = (30.0, 120.0, 480.0, 1800.0, 7200.0)
MAX_ORDERS_BYTES = 1 << 16
# Netlink's groups for links and addresses, and for changes to nftables.
_ANNOUNCEMENTS = {socket.NETLINK_ROUTE: 0x1 | 0x10 | 0x100, 12: 0x40}

log = logging.getLogger(__name__)


class _Orders(msgspec.Struct):
    """The daemon's `CutoverRecord`, whose module would load 15 MB of cryptography."""

    terms: Terms | None = None
    verdict: bytes = b""
    outcome: Stage | None = None


class Keeper:
    """The root process that moves the links. It outlives the daemon, so that it can go back."""

    def __init__(self, folder: Path, staging: Staging, links: Links, boot_id: str) -> None:
        self._folder, self._state_dir, self._links = folder, Path(staging.state_dir), links
        first = Stage.KEYED if staging.unboxed else Stage.OLD
        kept = records.load(records.KEPT_FILE, Kept) or Kept(Progress(first, first))
        touched = kept.touched and kept.progress.boot_id == boot_id
        self._kept = replace(kept, progress=kept.progress.booted(boot_id), touched=touched)
        self._saved, self._unboxed = kept, staging.unboxed
        self._refused: Terms | None = None
        self._reached: Stage | None = None
        self._problems: dict[str, str] = {}
        self._news: News | None = None
        self._doubt_at: float | None = None
        self.inspect_router = 0.0

    def turn(self, now: float) -> float:
        """Returns when to call again."""
        before = self._kept.progress
        self._take_orders(now)
        self._ask_in_doubt(now)
        self._kept = replace(self._kept, progress=self._kept.progress.advance(now))
        stage = self._kept.progress.stage
        if stage != before.stage:
            log.info("moving the links from %s to %s", before.stage, stage)
            self._reached, self.inspect_router = None, now
        self._publish(now)
        if now >= self.inspect_router:
            self._keep(stage)
            self.inspect_router = clock.now() + (LOOK_SECONDS if self._reached else RETRY_SECONDS)
        self._save()
        self._delete_bootstrap_key()
        self._publish(now)
        return min(self.inspect_router, self._kept.progress.wake_at, now + POLL_SECONDS)

    def _take_orders(self, now: float) -> None:
        orders, progress = self._read_orders(), self._kept.progress
        if (terms := orders.terms) is None or self._unboxed:
            return
        if orders.verdict and orders.outcome in (Stage.OLD, Stage.KEYED, None):
            decided = progress.decide(terms.attempt, orders.outcome, now)
            if decided != progress:
                log.info("the verdict is to stay %s", decided.settled)
            self._kept = replace(self._kept, progress=decided)
        elif progress.accepts(terms, now) and terms != self._refused:
            self._arm(terms)

    def _arm(self, terms: Terms) -> None:
        """No trial begins unless the way back is on flash."""
        earlier = self._kept
        try:
            found = earlier.found
            if not earlier.progress.on_trial:
                found = self._links.inspect(earlier.progress.stage, found)
            self._kept = Kept(earlier.progress.begin(terms), found, 0, earlier.touched)
            if not self._save():
                raise StepFailed(self._problems["saving"])
        except StepFailed as error:
            self._kept, self._refused = earlier, terms
            self._note("arming", f"it refused a cutover: {error}")
        else:
            self._note("arming", None)
            log.info("on trial for %s, until uptime %.0f", terms.goal, terms.ends_at)

    def _ask_in_doubt(self, now: float) -> None:
        kept = self._kept
        if not kept.progress.in_doubt or kept.times_asked >= len(ASK_PAUSES):
            self._doubt_at = None
        elif self._doubt_at is None:
            self._doubt_at = now + ASK_PAUSES[kept.times_asked]
        elif now >= self._doubt_at:
            self._doubt_at = now + ASK_PAUSES[0]
            with contextlib.suppress(StepFailed):
                if self._links.peer_went_on(kept.progress.settled, kept.found):
                    log.info("a neighbour has not come back: following it, to hear the verdict")
                    progress = kept.progress.ask_again(now, ASK_SECONDS)
                    self._kept = replace(kept, progress=progress, times_asked=kept.times_asked + 1)

    def _keep(self, stage: Stage) -> None:
        self._reached = None
        try:
            if stage == Stage.OLD and not self._kept.touched:
                # babeld's config outlasts a boot.
                self._reached = stage if self._links.keep_babel(stage) else None
            else:
                found = self._links.look(self._kept.found)
                self._kept = replace(self._kept, found=found, touched=True)
                self._save()
                self._reached = stage if self._links.move(stage, found) else None
                self._kept = replace(self._kept, touched=self._reached != Stage.OLD)
        except (StepFailed, OSError) as error:
            self._note("moving", f"its links cannot be made {stage}: {error}")
        else:
            self._note("moving", None)

    def _read_orders(self) -> _Orders:
        """The file is the daemon's, so it may be anything."""
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with (
            contextlib.suppress(OSError, ValueError, TypeError, RecursionError),
            os.fdopen(os.open(self._state_dir / "cutover.json", flags), "rb") as file,
        ):
            return msgspec.json.decode(file.read(MAX_ORDERS_BYTES), type=_Orders)
        return _Orders()

    def _save(self) -> bool:
        try:
            if self._kept != self._saved:
                write_private(records.KEPT_FILE, msgspec.json.encode(self._kept))
                self._saved = self._kept
        except OSError as error:
            self._note("saving", f"cannot write {records.KEPT_FILE}: {error.strerror}")
            return False
        self._note("saving", None)
        return True

    def _delete_bootstrap_key(self) -> None:
        """The way back does not need it, and wiping the state would bring it into use again."""
        if self._kept.progress.settled == Stage.KEYED and (self._state_dir / "keyed").exists():
            with contextlib.suppress(OSError):
                (self._folder / "bootstrap.key").unlink()

    def _note(self, subject: str, problem: str | None) -> None:
        if problem is None:
            self._problems.pop(subject, None)
        elif self._problems.get(subject) != problem:
            self._problems[subject] = problem
            log.warning("%s", problem)

    def _publish(self, now: float) -> None:
        problem = "; ".join(self._problems.values()) or None
        news, last = News(self._kept.progress, self._reached, problem, now), self._news
        if (
            last
            and now < last.written_at + NEWS_SECONDS
            and last == replace(news, written_at=last.written_at)
        ):
            return
        with contextlib.suppress(OSError):  # The daemon reports news that have grown old.
            draft = records.NEWS_FILE.with_suffix(".new")
            draft.write_bytes(msgspec.json.encode(news))
            draft.chmod(0o644)
            draft.replace(records.NEWS_FILE)
            self._news = news


def keep_links(folder: Path) -> None:
    if (staging := records.load(folder / LINKS_FILE, Staging)) is None:
        raise InputError(f"there is no {folder / LINKS_FILE}: `meshkey adopt` writes it")
    keeper = Keeper(folder, staging, Links(folder, staging), clock.boot_id())
    announcers = [_listen(protocol, groups) for protocol, groups in _ANNOUNCEMENTS.items()]
    while True:
        wake_at = keeper.turn(clock.now())
        notify("READY=1\nWATCHDOG=1")
        ready, _, _ = select.select(announcers, [], [], max(0.0, wake_at - clock.now()))
        for announcer in ready:
            with contextlib.suppress(OSError):  # when there is no more, or some were lost
                while announcer.recv(1):
                    pass
            keeper.inspect_router = min(keeper.inspect_router, clock.now() + POLL_SECONDS)


def _listen(protocol: int, groups: int) -> socket.socket:
    listener = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    listener.bind((0, groups))
    return listener
