"""`meshkey routers replace`: a router gets a new key, and keeps its name, address and marks.

The bundle is written first, then the inventory, and then the old key is revoked. A rerun finds the
new key in the request or in the bundle, and so goes on from wherever the last run stopped.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...crypto import identity
from ...crypto.errors import Invalid
from ...crypto.identity import Subject
from ...host.bundle import CERTIFICATE_FILE, KEY_FILE
from ...host.errors import InputError, OperationError
from ...host.files import read_bytes
from .changes import Change, ChangeRequest, NotYet
from .enrolment import check_key, credentials, enrolled_router, read_request, write_bundle
from .inventory import Inventory
from .operation import ChangeResult, Conduct, RunChange
from .syncing import survey_and_learn

FOR_A_NEW_KEY = (
    "For a new one, give another --out, or delete router.key on the router and make a new request"
)


@dataclass(frozen=True)
class NewKey:
    """The key that a router is to have."""

    subject: Subject
    private: bytes = field(default=b"", repr=False)
    """In PEM. It is empty if the router has made the key itself."""


def look_first(inventory: Inventory, name: str, conduct: Conduct) -> None:
    """A restored folder may not know the router's present key, which is the one to revoke."""
    if name not in inventory.lost_track_of:
        enrolled_router(inventory, name)
    if inventory.state.manifest and name in conduct.call(survey_and_learn).reports:
        conduct.warn(
            f"{name} still answers with its present key, and is cut off until it has the new"
        )


def choose_key(inventory: Inventory, name: str, request: Path | None, out: Path) -> NewKey:
    """Raises if `out` holds anything that would be lost."""
    old = enrolled_router(inventory, name)
    try:
        if request:
            new = NewKey(read_request(read_bytes(request), name, request))
        elif (out / KEY_FILE).exists():
            pem = read_bytes(out / KEY_FILE)
            public_key = identity.key_from_pem(pem).public_key().public_bytes_raw()
            new = NewKey(Subject(name, public_key), pem)
        else:
            made = inventory.authority.new_router(name)
            new = NewKey(Subject(name, made.public_key), identity.key_to_pem(made.key))
        if (path := out / CERTIFICATE_FILE).exists():
            holder = inventory.root.check(identity.certificate_from_pem(read_bytes(path)))
            if holder != new.subject:
                raise Invalid
    except Invalid:
        raise InputError(f"{out} holds another bundle; give another --out") from None
    # For a router that has been replaced before, this may be the rerun of that command.
    if new.subject.public_key == old.public_key and not inventory.old_keys(name):
        raise InputError(f"{name} has this key already. {FOR_A_NEW_KEY}")
    check_key(inventory, new.subject)
    return new


def hand_out(inventory: Inventory, new: NewKey, out: Path) -> None:
    """A router that has made its own key has its own config too, which must not be overwritten."""
    files = ({KEY_FILE: new.private} if new.private else {}) | credentials(inventory, new.subject)
    write_bundle(
        out, files, inventory.state.routers[new.subject.name].port if new.private else None
    )


def replace_router(
    inventory: Inventory,
    new: Subject,
    run: RunChange,
    conduct: Conduct,
    *,
    size: tuple[int, int] | None = None,
    approve_alone: Callable[[], None],
    write: Callable[[], None],
) -> ChangeResult | None:
    """None if there is no service yet, whose first manifest then revokes the old key.

    Where the mesh cannot be changed now, `approve_alone` is asked before the key is swapped.
    """
    with inventory.tentative() as commit:
        if inventory.state.routers[new.name].public_key != new.public_key:
            inventory.give_up_key(new.name, new_key=new.public_key)

        def store() -> None:
            write()
            commit()

        def approve(change: Change) -> None:
            conduct.approve(change)
            store()

        if not inventory.state.manifest:
            approve_alone()
            store()
            return None
        request = ChangeRequest(size, revoke=inventory.old_keys(new.name))
        try:
            return run(inventory, request, replace(conduct, approve=approve))
        except NotYet as error:
            conduct.warn(error.message)
            approve_alone()
            store()
            raise OperationError(
                f"the old key is not revoked yet. Start {new.name} with its new bundle, and then "
                "run `meshkey apply`"
            ) from None
