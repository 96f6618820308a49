"""One command that changes the mesh, from the survey to the verdict on how it went.

A router that stops the ceremony is left out and the change proposed anew, where that is safe:
a core that works is never given up for one lost packet, or on another router's word.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

from ...agent.errors import InputError, OperationError
from ...protocol.coordination import Blame, Ground
from ...protocol.fields import CROWDED
from ...protocol.messages import Report
from ..names import name_some
from .calls import Caller
from .ceremonies import CeremonyStopped, describe
from .changes import Change, Wish, propose
from .deployment import carry_out
from .office import Office
from .revocations import advise_on_room, find_keys, keyless
from .stock import take_stock
from .survey import Survey

T = TypeVar("T")


class Call(Protocol):
    """Runs some work over connections of its own, so that none idles while a person decides."""

    def __call__(self, work: Callable[[Caller], Awaitable[T]], /) -> T: ...


@dataclass(frozen=True)
class Outcome:
    change: Change
    """The last that was proposed, with all that this command revoked."""
    confirmed: dict[str, Report] | None
    """The routers that hold the manifest and a session under it. None if it was not approved."""


def operate(
    office: Office,
    survey: Survey,
    wish: Wish,
    *,
    grace: float,
    call: Call,
    approve: Callable[[Change], bool],
    warn: Callable[[str], None],
) -> Outcome:
    wish = _with_keys(office, wish, call, warn)
    change = propose(office, survey, wish)
    revoke, claims = change.revoke, 0
    while approve(change):
        try:
            confirmed = call(partial(carry_out, change=change, grace=grace, warn=warn))
        except CeremonyStopped as stopped:
            # Claims cannot be checked. If each ruled a newcomer out, a liar could pick the cores.
            claims += stopped.blame.ground is Ground.CLAIM
            if claims > 1 or not (name := _dispensable(stopped.blame, change, wish)):
                raise
            wish = replace(wish, refresh=False, avoid=(*wish.avoid, name))
            try:
                change = propose(office, call(take_stock), wish)
            except (InputError, OperationError):
                raise stopped from None
            if change.obstacle:
                raise
            warn(f"{describe(stopped.blame)}. Going on without {name}")
        else:
            _warn_of_crowding(office, change, warn)
            return Outcome(replace(change, revoke=revoke), confirmed)
    return Outcome(change, None)


def check_outcome(office: Office, wish: Wish, outcome: Outcome) -> None:
    """A core holds a session only if t cores have signed it, and at most t - 1 lie about that."""
    assert office.manifest is not None and outcome.confirmed is not None
    manifest = office.manifest.body
    ready = len(outcome.confirmed.keys() & manifest.core_names)
    if wish.revoke and ready < manifest.threshold:
        raise OperationError(
            f"only {ready} cores have a key of the new generation, so the mesh stays on a key that "
            f"{name_some(wish.revoke)} may have: see `meshkey status`"
        )
    if ready < (len(manifest.cores) if outcome.change.ceremony else manifest.threshold):
        raise OperationError(f"only {ready} cores have confirmed: see `meshkey status`")


def _dispensable(blame: Blame, change: Change, wish: Wish) -> str | None:
    """The router to go on without, if there is one."""
    name = blame.accuser or blame.culprit
    if name in (*wish.avoid, *wish.cores):
        return None
    asked_for_these_cores = wish.refresh and wish.dead is None
    is_lasting = blame.ground is Ground.DISK and not asked_for_these_cores
    stays = name in change.survey.core_names and name in change.cores
    return name if blame.ground is Ground.LIE or is_lasting or not stays else None


def _with_keys(office: Office, wish: Wish, call: Call, warn: Callable[[str], None]) -> Wish:
    """A name alone is a poor bar: the router could ask to be enrolled under another."""
    if not (names := keyless(office, wish.revoke)):
        return wish
    keys = call(partial(find_keys, names=names))
    if unknown := [name for name in names if name not in keys]:
        warn(
            f"no router knows the key of {name_some(unknown)}, so only the name is revoked. Enrol "
            "no request that may come from it. Running this again asks the routers again"
        )
    found = set(keys.values())
    aliases = [peer.name for peer in office.peers if office.core(peer.name).public_key in found]
    return replace(wish, revoke=(*wish.revoke, *aliases), keys=keys)


def _warn_of_crowding(office: Office, change: Change, warn: Callable[[str], None]) -> None:
    if office.manifest and (fill := office.manifest.body.revocations_fill) > CROWDED:
        advice = advise_on_room(office, change.survey, {})
        warn(f"revocations fill {fill:.0%} of their room in the manifest. {advice}")
