"""`meshkey routers retire`: a router leaves as a friend, so no key needs to change.

A core hands its place over. The router then erases its secrets, and confirms. Last, a manifest bars
its key. A router that does not confirm may have kept anything, and so is revoked as a stolen one
is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ...host.errors import InputError, OperationError
from ...protocol.wire.messages import FAREWELL, Departure, Farewell, Refusal
from .calls import Caller
from .changes import Change, ChangeRequest, propose
from .enrolment import enrolled_router
from .inventory import Inventory
from .operation import ChangeResult, Conduct, RunChange, check_allowed, check_result
from .state import Former
from .stragglers import behind
from .syncing import survey_and_examine


@dataclass(frozen=True)
class Retirement:
    """The plan."""

    name: str
    behind: list[str]
    """Routers that are reached only through this one."""
    obstacle: str | None
    """Why it will not confirm."""
    change: Change | None
    """The first manifest that it takes: a revocation if there is an obstacle, a handover for a
    core, and otherwise the barring of its key. None if there is no service yet."""
    is_core: bool
    is_silent: bool


@dataclass(frozen=True)
class Retired:
    """How it went."""

    confirmed: bool
    """False if it was treated as stolen."""
    result: ChangeResult | None
    """Of the last manifest. None if there is no service yet."""


def is_retired(inventory: Inventory, name: str) -> bool:
    former = inventory.state.former.values()
    return name not in inventory.state.routers and Former(name, retired=True) in former


def plan_retirement(
    inventory: Inventory, name: str, request: ChangeRequest, conduct: Conduct
) -> Retirement:
    """It sends the routers only questions. `request` has the size that the service is to have."""
    enrolled_router(inventory, name)
    if inventory.manifest and [peer.name for peer in inventory.peers] == [name]:
        raise InputError(
            f"{name} is the last core, and no router is left to take its place. To give the "
            "network up, remove meshkeyd from it"
        )
    survey = conduct.call(survey_and_examine)
    obstacle = survey.silent.get(name)
    if obstacle is None and name not in survey.able_to(FAREWELL):
        obstacle = "its meshkeyd is too old; `meshkey adopt` upgrades it"
    if obstacle is None and name in inventory.liars:
        obstacle = "it was caught lying, so its word does not count"
    change, is_core = None, name in survey.core_names
    if obstacle and survey.manifest:
        change = propose(inventory, survey, replace(request, revoke=(name,)))
    elif is_core:
        change = propose(inventory, survey, replace(request, leaving=(name,)))
    elif inventory.state.manifest:
        with inventory.tentative():
            inventory.give_up_key(name, retired=True)
            change = propose(inventory, survey, replace(request, keep_cores=True))
    if change:  # A farewell cannot be taken back, so what would refuse the manifest comes first.
        check_allowed(inventory, change, conduct)
    pairs = [(one, other) for one, near in survey.neighbours.items() for other in near]
    entries = [each for each, router in inventory.state.routers.items() if router.entry]
    cut = behind(survey.reports.keys() - {name}, pairs, [name], entries)
    return Retirement(name, cut, obstacle, change, is_core, name in survey.silent)


def retire(
    inventory: Inventory,
    plan: Retirement,
    size: tuple[int, int] | None,
    run: RunChange,
    conduct: Conduct,
    *,
    ask_as_stolen: Callable[[str], None],
) -> Retired:
    """The plan is approved, so `conduct` is asked only about what the plan did not show.

    `ask_as_stolen` is told why a router has not confirmed after all.
    """
    name, ask = plan.name, conduct.approve

    def approve(change: Change) -> None:
        if not (plan.change and change.is_within(plan.change)):
            ask(change)

    conduct = replace(conduct, approve=approve)
    if plan.obstacle is None and plan.is_core:
        request = ChangeRequest(size, leaving=(name,))
        check_result(request, run(inventory, request, conduct))
    # A router that has left, for a run that was then killed, answers nothing but another farewell.
    # A core cannot be such a one, and its word must not save it from being replaced.
    if plan.obstacle is None or (
        plan.is_silent and not plan.is_core and name not in inventory.liars
    ):
        if (why := conduct.call(partial(_bid_farewell, name=name))) is None:
            inventory.give_up_key(name, retired=True)
            try:
                return finish_retirement(inventory, run, conduct)
            except OperationError as error:
                raise OperationError(
                    f"{name} has erased its secrets, so run this again to bar its key. In that "
                    f"step: {error.message}"
                ) from None
        if plan.obstacle is None:
            ask_as_stolen(why)
    if not inventory.state.manifest:
        inventory.revoke([name])
        return Retired(False, None)
    return Retired(False, run(inventory, ChangeRequest(size, revoke=(name,)), conduct))


def finish_retirement(inventory: Inventory, run: RunChange, conduct: Conduct) -> Retired:
    """Bars the keys that routers have confirmed erasing."""
    if not inventory.state.manifest:
        return Retired(True, None)
    return Retired(True, run(inventory, ChangeRequest(keep_cores=True), conduct))


async def _bid_farewell(caller: Caller, name: str) -> str | None:
    """Why it has not confirmed. The manifest goes first, so it knows that it is no core."""
    router, signed = caller.inventory.core(name), caller.inventory.manifest
    first = signed.payload if signed else None
    replies = await caller.call([router.peer], Farewell(router.public_key), first=first)
    if name not in replies:
        return caller.why_silent(router.peer)
    reply, _ = replies[name]
    if isinstance(reply, Departure):
        return None
    return reply.detail if isinstance(reply, Refusal) else "its reply makes no sense"
