"""Making a delegate, and ending one."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...crypto import identity
from ...crypto.identity import Power, Subject
from ...host.bundle import ROOT_FILE
from ...host.errors import InputError, OperationError
from ...host.files import read_bytes, write_private
from ...host.names import name_some
from ...protocol.wire import envelope
from ...protocol.wire.charter import MAX_DELEGATES, Delegate
from ...protocol.wire.messages import Inquiry
from .caches import last_seen
from .changes import Change, ChangeRequest
from .charters import OWN_DELEGATE, directory_pages, dropped_candidates, next_candidates
from .enrolment import check_key, read_request
from .inventory import Inventory
from .keys import DELEGATE_FILE, DELEGATE_KEY_FILE, ROOT_KEY_FILE, Grant, reading
from .operation import ChangeResult, Conduct, RunChange, TooFewCores
from .state import STATE_FILE, Former, State
from .survey import Survey
from .syncing import survey_and_learn


def delegate_key(folder: Path) -> Ed25519PrivateKey:
    """The key in this folder, which is made if there is none."""
    if not (path := folder / DELEGATE_KEY_FILE).exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_private(
            path, identity.key_to_pem(Ed25519PrivateKey.generate()), for_folder_owner=True
        )
    with reading(path) as pem:
        return identity.key_from_pem(pem)


def request_as(name: str, folder: Path) -> bytes:
    """For a key that never leaves its machine."""
    if not identity.is_router_name(name):
        raise InputError(f"{name!r} cannot name a delegate: use {identity.NAME_RULE}")
    if (folder / ROOT_KEY_FILE).exists():
        raise InputError(f"{folder} holds the root key; give the delegate's own folder as --dir")
    return identity.make_request(delegate_key(folder), name)


def grant_for(authority: identity.Authority, delegate: Delegate, power: Power) -> bytes:
    """The contents of its delegate.json."""
    operator, nonce = authority.operator(), secrets.token_bytes(16)
    inquiries = (
        Inquiry(nonce, with_manifest=True, standing=True),
        Inquiry(nonce, with_links=True, with_cutover=True, standing=True),
    )
    certificates = authority.issue_to_delegate(delegate.public_key, power)
    signed = tuple(envelope.sign(operator, each) for each in inquiries)
    return msgspec.json.encode(Grant(delegate.name, certificates, signed))


def add_delegate(
    inventory: Inventory,
    name: str,
    power: Power,
    *,
    out: Path,
    request: Path | None,
    run: RunChange,
    conduct: Conduct,
    writes: bool = True,
) -> ChangeResult:
    """Its key is stored first, and its folder completed last, so a rerun goes on with that key."""
    learn_delegates(inventory, conduct)
    key = _key_for(inventory, name, out, request)
    new = Delegate(
        name, key if isinstance(key, bytes) else key.public_key().public_bytes_raw(), power
    )
    _check_new(inventory, new)
    with inventory.tentative() as commit:
        inventory.update(delegates=inventory.state.delegates | {name: new})

        def approve(change: Change) -> None:
            _check_upgraded(inventory, change.survey)
            allowed = next_candidates(inventory, change.cores, fresh=False)
            if allowed and (barred := sorted({*change.cores}.difference(allowed))):
                conduct.warn(
                    f"the core {barred[0]} is no candidate, so a delegate cannot refresh the "
                    "shares until `meshkey apply` has replaced it"
                )
            if power == "tend" and (dropped := dropped_candidates(inventory)):
                conduct.warn(
                    f"{name_some(dropped)} can be made cores until `meshkey apply` has run"
                )
            conduct.approve(change)
            if writes:
                out.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not isinstance(key, bytes):
                    write_private(out / DELEGATE_KEY_FILE, identity.key_to_pem(key))
            commit()

        result = run(inventory, ChangeRequest(keep_cores=True), replace(conduct, approve=approve))
    if writes:
        _write_folder(inventory, new, power, out)
    return result


def revoke_delegates(
    inventory: Inventory,
    names: Sequence[str],
    routers: Sequence[str],
    run: RunChange,
    conduct: Conduct,
) -> ChangeResult:
    """The first manifest, which only bars the delegates, so that no router holds that up.

    It takes a second if one could tend, or to shut out the `routers` that were stolen with them.
    Both needs are stored, so `meshkey apply` can finish the work.
    """
    learn_delegates(inventory, conduct)
    with inventory.tentative() as commit:
        for name in set(names) & inventory.state.delegates.keys():
            inventory.give_up_delegate(name)

        def approve(change: Change) -> None:
            conduct.approve(change)
            if change.needed:  # With nothing to sign, the user was not asked.
                inventory.revoke(routers)
            commit()

        try:
            return run(inventory, ChangeRequest(at_once=True), replace(conduct, approve=approve))
        except TooFewCores:
            if not routers:
                raise
            # The usual advice is `meshkey apply`, which might deal a stolen router a new share.
            raise OperationError(
                "too few cores answer to revoke a delegate, so nobody is shut out yet. Run "
                f"`meshkey revoke {' '.join(routers)}` with the same options, and then this again"
            ) from None


def learn_delegates(inventory: Inventory, conduct: Conduct) -> None:
    """A restored folder may lack a delegate, or know an earlier key under its name."""
    if inventory.state.restored:
        conduct.call(survey_and_learn)


def is_delegate(inventory: Inventory, name: str) -> bool:
    """Also for one that is revoked, so that the command can be run again."""
    state = inventory.state
    was_one = Former(name, retired=True, delegate=True) in state.former.values()
    return name in state.delegates or (was_one and name not in state.routers)


def _key_for(
    inventory: Inventory, name: str, out: Path, request: Path | None
) -> Ed25519PrivateKey | bytes:
    other = Inventory(out) if (out / STATE_FILE).exists() else None
    grant = other.keys.grant if other and other.root.network == inventory.root.network else None
    if (out / ROOT_KEY_FILE).exists() or (other and not (grant and grant.name == name)):
        raise InputError(f"{out} is a controller's folder already; give another --out")
    if request:
        return read_request(read_bytes(request), name, request).public_key
    return delegate_key(out) if (out / DELEGATE_KEY_FILE).exists() else Ed25519PrivateKey.generate()


def _check_new(inventory: Inventory, new: Delegate) -> None:
    state = inventory.state
    if not state.manifest:
        raise OperationError("this mesh has no service yet: run `meshkey apply`, then delegate")
    if state.delegates.get(new.name) == new:
        return
    if not identity.is_router_name(new.name):
        raise InputError(f"{new.name!r} cannot name a delegate: use {identity.NAME_RULE}")
    if new.name in state.delegates:
        raise InputError(f"there is a delegate named {new.name}: revoke it, or choose another name")
    if new.name in {*state.routers, *state.revoked, OWN_DELEGATE}:
        raise InputError(f"the name {new.name} is taken; choose another")
    if len(state.delegates.keys() - {OWN_DELEGATE}) >= MAX_DELEGATES - 1:
        raise InputError(f"a network has at most {MAX_DELEGATES - 1} delegates: revoke one")
    if new.public_key in state.revoked.values():
        raise InputError(
            "this key is revoked; give another --out, or make a request in a new folder"
        )
    check_key(inventory, Subject(new.name, new.public_key))


def _check_upgraded(inventory: Inventory, survey: Survey) -> None:
    seen = last_seen(inventory)
    if old := [
        p.name for p in inventory.peers if p.name in seen and not seen[p.name].knows_delegates
    ]:
        raise OperationError(
            f"nothing was changed, because these routers know only the root: {name_some(old, 50)}. "
            "Upgrade them with `meshkey adopt`"
        )
    if not survey.reports:
        raise OperationError("nothing was changed, because no router answers")


def _write_folder(inventory: Inventory, new: Delegate, power: Power, out: Path) -> None:
    """The state comes last: a folder counts as a network once that file is there."""
    ours = inventory.state
    state = State(
        schedule=ours.schedule,
        routers=ours.routers,
        manifest=ours.manifest,
        revoked=ours.revoked,
        limits=ours.limits,
        former=ours.former,
        delegates=ours.delegates,
        directory=directory_pages(inventory),
    )
    write_private(out / ROOT_FILE, identity.certificate_to_pem(inventory.root.certificate))
    write_private(out / DELEGATE_FILE, grant_for(inventory.authority, new, power))
    write_private(out / STATE_FILE, msgspec.json.encode(state))
