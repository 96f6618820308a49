"""The passphrase of the root key. The key's file is replaced whole, so a crash loses nothing."""

from ...crypto import identity
from ...crypto.passphrase import protect
from ...host.errors import InputError, OperationError
from ...host.files import write_private
from ...protocol.wire.charter import Delegate
from .charters import OWN_DELEGATE
from .delegating import delegate_key, grant_for
from .inventory import Inventory
from .keys import DELEGATE_FILE, DELEGATE_KEY_FILE, ROOT_KEY_FILE


def set_passphrase(inventory: Inventory, passphrase: bytes | None) -> None:
    """None removes it."""
    authority = inventory.authority
    pem = identity.key_to_pem(authority.key)
    if passphrase is not None:
        _make_own_delegate(inventory, authority)
        pem = protect(authority.key, passphrase)
        if identity.key_from_pem(pem, passphrase).public_key() != authority.key.public_key():
            raise OperationError("the key could not be read back, so nothing was changed")
    write_private(inventory.folder / ROOT_KEY_FILE, pem, for_folder_owner=True)
    did = "Removed" if passphrase is None else "Changed" if inventory.keys.has_passphrase else "Set"
    inventory.note(f"{did} the passphrase of the root key.", ())


def _make_own_delegate(inventory: Inventory, authority: identity.Authority) -> None:
    """One that is recorded, but whose key is not here, was left on the machine that was lost."""
    folder, recorded = inventory.folder, inventory.state.delegates.get(OWN_DELEGATE)
    if OWN_DELEGATE in inventory.state.routers:
        raise InputError(f"a router is named {OWN_DELEGATE}, which this needs: retire that first")
    public_key = delegate_key(folder).public_key().public_bytes_raw()
    if public_key in inventory.state.revoked.values():
        (folder / DELEGATE_KEY_FILE).unlink()
        public_key = delegate_key(folder).public_key().public_bytes_raw()
    if recorded and recorded.public_key != public_key:
        inventory.give_up_delegate(OWN_DELEGATE)
    own = Delegate(OWN_DELEGATE, public_key, "look")
    inventory.update(delegates=inventory.state.delegates | {OWN_DELEGATE: own})
    write_private(folder / DELEGATE_FILE, grant_for(authority, own, "look"), for_folder_owner=True)
