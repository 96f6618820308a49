"""`meshkey routers set`: a router's address and position change, and its key stays."""

import ipaddress
from dataclasses import replace

import msgspec

from ...host.errors import InputError, OperationError
from .changes import Change, ChangeRequest, can_sign, moved_cores
from .enrolment import check_host, enrolled_router
from .inventory import Inventory
from .operation import ChangeResult, Conduct, RunChange
from .state import Enrolled
from .syncing import survey_and_learn


def moved(inventory: Inventory, name: str, host: str | None, port: int | None) -> Enrolled:
    """The router's line with its new address, if it may have that. Nothing is stored."""
    old = enrolled_router(inventory, name)
    new = msgspec.structs.replace(
        old, host=old.host if host is None else host, port=port or old.port
    )
    check_host(new.host)
    for peer in inventory.peers if new != old else ():
        if peer.name != name and (_same_host(peer.host, new.host), peer.port) == (True, new.port):
            raise InputError(f"{peer.name} has the address {new.host}, port {new.port}")
    return new


def set_router(
    inventory: Inventory, name: str, new: Enrolled, run: RunChange, conduct: Conduct
) -> ChangeResult | None:
    """Stores the line, and tells the mesh of a new address. None if there was nothing to tell."""
    old = inventory.state.routers[name]
    if inventory.state.restored and (new.host, new.port) != (old.host, old.port):
        conduct.call(survey_and_learn)  # Later, what it learns would overwrite the new address.
        old = enrolled_router(inventory, name)
        new = msgspec.structs.replace(old, host=new.host, port=new.port, position=new.position)
    with inventory.tentative() as commit:
        inventory.update(routers=inventory.state.routers | {name: new})
        if inventory.manifest is None or (
            (new.host, new.port) == (old.host, old.port)
            and name not in moved_cores(inventory, inventory.manifest.body)
        ):
            commit()
            return None

        def approve(change: Change) -> None:
            # A mistyped address must not cost the service its quorum.
            if name in change.cores and name in change.survey.silent and not can_sign(change):
                raise OperationError(
                    f"nothing was changed, because {name} does not answer at {new.host}, port "
                    f"{new.port}, and the other cores have no quorum without it"
                )
            if change.needed:
                conduct.approve(change)
            commit()

        return run(inventory, ChangeRequest(keep_cores=True), replace(conduct, approve=approve))


def _same_host(one: str, other: str) -> bool:
    try:
        return ipaddress.ip_address(one) == ipaddress.ip_address(other)
    except ValueError:
        return one.lower() == other.lower()
