"""Holding a ceremony, and going on with other dealers where one fails."""

import secrets
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from ...host.errors import OperationError
from ...protocol.ceremony.coordinator import Blame, Ground, coordinate
from ...protocol.errors import Reason, Refused
from ...protocol.wire import envelope
from ...protocol.wire.manifest import Core
from ...protocol.wire.messages import Agenda, DealOrder, Refusal
from .calls import Caller
from .inventory import Inventory


class CeremonyStopped(OperationError):
    """The old service runs on."""

    def __init__(self, message: str, blame: Blame) -> None:
        super().__init__(message)
        self.blame = blame


async def hold_ceremony(
    caller: Caller,
    members: tuple[Core, ...],
    threshold: int,
    dealers: Sequence[str],
    warn: Callable[[str], None],
) -> tuple[bytes, ...]:
    """The new commitments. The first t `dealers` reshare, and with none the key is a fresh one."""
    inventory = caller.inventory
    base = inventory.manifest.body if inventory.manifest else None
    version, needed = (base.version, base.threshold) if base else (0, 0)
    while True:
        agenda = Agenda(secrets.token_bytes(16), version, members, threshold, (*dealers[:needed],))
        try:
            return await _coordinate(caller, agenda)
        except Refused as error:
            raise OperationError(f"the ceremony cannot begin: {error}. No core changed.") from None
        except Blame as blame:
            if blame.ground is Ground.LIE:
                _note_lie(inventory, blame)
            dealers = [name for name in dealers if name != blame.culprit]
            if not (blame.as_dealer and agenda.old_dealers and len(dealers) >= needed):
                raise CeremonyStopped(_explain(blame), blame) from None
            warn(f"{describe(blame)}, so another core deals in place of {blame.culprit}")


def describe(blame: Blame) -> str:
    if blame.ground is Ground.CLAIM:
        return f"{blame.accuser} claims that {blame.culprit} dealt it a bad piece"
    return f"a ceremony stopped because of {blame.culprit}: {blame}"


def _explain(blame: Blame) -> str:
    name = blame.culprit
    if blame.ground is Ground.CLAIM:
        return (
            f"the ceremony stopped: {describe(blame)}. Either may be at fault, and the controller "
            "can check that only if both run a later release. No core changed. Upgrade them with "
            "`meshkey adopt`, or keep one out with `meshkey mark --no-core`, and try again."
        )
    cure = f"Try again, or keep it out with `meshkey mark {name} --no-core` and `meshkey apply`"
    if blame.ground is Ground.LIE:
        cure = f"The controller has checked that, so `meshkey revoke {name}`"
    return f"the ceremony stopped because of {name}: {blame}. No core changed. {cure}."


async def _coordinate(caller: Caller, agenda: Agenda) -> tuple[bytes, ...]:
    inventory, base = caller.inventory, caller.inventory.manifest
    bond = envelope.digest(base.payload) if base and not caller.is_root else b""
    rounds = coordinate(inventory.root, agenda, base.body if base else None, bond)
    peers, message = next(rounds)
    while True:
        dealing = isinstance(message, DealOrder)
        peers = [
            inventory.core(each.name).peer for each in peers
        ]  # The manifest's may be outdated.
        if dealing and agenda.old_dealers:
            _note_members(inventory, agenda)
        replies = await caller.call(peers, message, first=base.payload if base else None)
        if not caller.is_root:
            check_not_turned_away(replies, len(peers))
        if silent := [peer for peer in peers if peer.name not in replies]:
            why = caller.why_silent(silent[0])
            raise Blame(silent[0].name, Ground.FAILURE, why, as_dealer=dealing)
        try:
            peers, message = rounds.send(tuple(replies[peer.name][1] for peer in peers))
        except StopIteration as done:
            commitments: tuple[bytes, ...] = done.value
            return commitments


def check_not_turned_away(replies: Mapping[str, tuple[object, bytes]], asked: int) -> None:
    """Routers that turn a tender away are not at fault. One alone may lie, and so is blamed."""
    refusals = [each for each, _ in replies.values() if isinstance(each, Refusal)]
    away = [each for each in refusals if each.reason in (Reason.BUSY, Reason.CHARTER)]
    if away and len(away) >= min(2, asked):
        later = " Try again in two minutes." * (away[0].reason is Reason.BUSY)
        raise OperationError(f"the routers refuse: {away[0].detail}. No core changed.{later}")


def _note_members(inventory: Inventory, agenda: Agenda) -> None:
    """Pieces of the live key are about to be sealed to them. They may overhear those at once."""
    assert inventory.manifest is not None
    members, state = {core.peer.name for core in agenda.members}, inventory.state
    retiring = {*state.retiring, *members} - set(inventory.manifest.body.core_names)
    knew_key = {*state.knew_key, *members}
    inventory.update(retiring=tuple(sorted(retiring)), knew_key=tuple(sorted(knew_key)))


def _note_lie(inventory: Inventory, blame: Blame) -> None:
    routers = inventory.state.routers
    inventory.update(
        routers=routers | {blame.culprit: replace(routers[blame.culprit], lied=str(blame))}
    )
