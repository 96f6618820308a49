import pytest

from meshkey.controller.mesh.inventory import Inventory
from meshkey.protocol import trust
from meshkey.protocol.ceremony.member import Member
from meshkey.protocol.router import router, tending
from meshkey.protocol.wire.manifest import Manifest
from meshkey.protocol.wire.messages import Plea
from soak.heist import Heist
from soak.story import is_caught, run_seed


@pytest.mark.parametrize("seed", range(8))
def test_the_mesh_lives_through_a_heist(seed):
    assert run_seed(seed, Heist)


def deal_as_a_delegate_says(patch):
    patch.setattr(tending, "check_service", lambda *_: None)


def endorse_without_a_share(patch):
    patch.setattr(Member, "has_confirmed", lambda *_: True)


def endorse_any_successor(patch):
    patch.setattr(tending, "check_successor", lambda *_: None)


def let_a_delegate_sign_manifests(patch):
    patch.setitem(trust.SIGNERS, Manifest, frozenset(trust.Role))
    patch.setattr(router, "outranks", lambda new, held: new.body.version > held.body.version)


def let_a_delegate_plead(patch):
    patch.setitem(trust.SIGNERS, Plea, frozenset(trust.Role))


def keep_the_thiefs_cores(patch):
    patch.setattr(Inventory, "undo", ())


# Where few stories show a sabotage, the search starts at one that does.
FIRST_SEEDS = {"he uses up numbers": 20, "he stops the keys": 4}


@pytest.mark.parametrize(
    ("sabotage", "complaint"),
    [
        (deal_as_a_delegate_says, "t shares of one sharing"),
        (endorse_without_a_share, "he knows the service key"),
        (endorse_any_successor, "he uses up numbers"),
        (endorse_any_successor, "he stops the keys"),
        (let_a_delegate_sign_manifests, "he has signed as the root"),
        (let_a_delegate_plead, "a delegate is given secrets"),
        (keep_the_thiefs_cores, "his cores have stayed"),
    ],
)
def test_each_check_catches_broken_code(monkeypatch, sabotage, complaint):
    sabotage(monkeypatch)
    assert is_caught(Heist, complaint, FIRST_SEEDS.get(complaint, 0))
