"""What routers let a delegate do who skips the controller's checks. He has f and g as well."""

import dataclasses

import pytest
from msgspec import msgpack
from msgspec.structs import replace

from meshkey.agent.backends.sae.guard import TURN_SECONDS
from meshkey.controller.mesh import marks
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.operation import change_mesh
from meshkey.crypto import bls
from meshkey.crypto.identity import Authority
from meshkey.crypto.schedule import session_message, witness_message
from meshkey.host.errors import OperationError
from meshkey.protocol.errors import Reason, Refused
from meshkey.protocol.limits import TENDING
from meshkey.protocol.membership.roll_call import AddressProof
from meshkey.protocol.router.events import Dropped
from meshkey.protocol.router.tending import HELD_SECONDS
from meshkey.protocol.trust import read_proof
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.charter import MAX_AMENDMENT_BYTES, MAX_DELEGATES, ROOM
from meshkey.protocol.wire.fields import MAX_CORES, MAX_GENERATIONS
from meshkey.protocol.wire.manifest import Core, Generation, Peer, Schedule
from meshkey.protocol.wire.messages import (
    Agenda,
    Amendment,
    DealOrder,
    Draft,
    Farewell,
    Hold,
    Inquiry,
    Introduction,
    Invitation,
    Offer,
    PageRequest,
    Refusal,
    Transcript,
    Verdict,
)
from support.burglar import Burglar
from support.liars import padded
from support.world import GRACE, keyed_world, mac


@pytest.fixture
def thief(tmp_path):
    world = keyed_world(tmp_path / "root", cores="abcde")
    marks.mark(world.inventory, ("h",), no_core=True)
    return Burglar(world, world.delegate("box"), "fg")


def test_what_the_charter_allows_is_taken(thief):
    for fresh in (False, True):
        assert thief.publish(thief.change("abcfg", fresh=fresh))


@pytest.mark.parametrize("power", ["look", "tend"])
def test_a_delegate_gets_no_secret_and_gives_no_order(thief, power):
    world = thief.world
    thief = Burglar(world, world.delegate("other", power))
    key, held = world.machines["h"].identity.public_key, thief.held()
    assert not world.is_served(thief.identity)
    for message in (
        replace(held.body, version=held.body.version + 1),
        Farewell(key),
        Introduction("h", 9, ()),
        Hold(bytes(16), held.body.version),
        Verdict(bytes(16), None),
    ):
        world.running["h"].take_events()
        assert not thief.send("h", message)
        assert world.running["h"].take_events() == [Dropped(Reason.NOT_OPERATOR)]
    assert bool(thief.ceremony(thief.cores("abcde"))) == (power == "tend")
    with pytest.raises(Refused):
        read_proof(
            world.root,
            envelope.sign(thief.identity, AddressProof(bytes(24), mac("a"))),
            AddressProof,
        )


def test_witnesses_make_no_session(thief):
    inquiry = Inquiry(bytes(16), with_witnesses=True)
    given = {at: thief.send(name, inquiry)[0].witnesses[0] for at, name in enumerate("abc", 1)}
    combined = bls.combine({at: each.value for at, each in given.items()})
    key, about = thief.held().body.commitments[0], (thief.world.root.network, *given[1].slot)
    assert bls.verify(key, witness_message(*about), combined)
    assert not bls.verify(key, session_message(*about), combined)


@pytest.mark.parametrize(
    ("names", "threshold"), [("abcfg", 2), ("abcfg", 4), ("fga", 3), ("fgfab", 3), ("abcdh", 3)]
)
def test_no_core_deals_but_to_n_candidates_at_t(thief, names, threshold):
    agenda = Agenda(
        bytes(16), thief.held().body.version, thief.cores(names), threshold, tuple("abc")
    )
    for step in (Invitation(agenda), DealOrder(agenda, ()), Transcript(agenda, ())):
        assert thief.send("a", step)[0].reason == Reason.CHARTER


def test_a_candidate_counts_only_at_its_address_and_a_ceremony_only_from_the_manifest(thief):
    first, *others = thief.cores("abcde")
    assert not thief.ceremony((replace(first, peer=Peer("a", "elsewhere", 1)), *others))
    agenda = Agenda(bytes(16), 2**50, (first, *others), 3, ())
    assert isinstance(thief.send("a", Invitation(agenda))[0], Refusal)


def test_routers_on_two_amendments_of_one_version_are_in_no_ceremony_together(thief):
    one, other = (thief.change(names, fresh=False) for names in ("abcfg", "adefg"))
    assert thief.publish(one, "b") and thief.publish(other, "d")
    agenda = Agenda(bytes(16), 3, thief.cores("abdfg"), 3, ())
    assert len({thief.send(name, Invitation(agenda))[0].agenda for name in "bd"}) == 2


def test_a_key_of_his_own_making_is_not_endorsed(thief):
    own = tuple(map(bls.public_key, (7, 8, 9)))
    assert not thief.publish(thief.amendment(thief.draft(thief.cores("abcfg"), own)))
    alone = thief.draft(thief.cores("fg"), own[:2])
    assert not thief.publish(thief.amendment(alone))


def test_a_sharing_is_endorsed_only_for_the_routers_that_it_was_dealt_to(thief):
    commitments = thief.ceremony(thief.cores("abcde"))
    assert not thief.publish(thief.amendment(thief.draft(thief.cores("abcfg"), commitments)))


def test_without_a_quorums_consent_nothing_is_endorsed(thief):
    for name in "abc":
        thief.world.kill(name)
    del thief.world.machines["c"].store["shares"]
    thief.world.boot("c")
    thief.world.run(1)
    members = thief.cores("cdefg")
    draft = thief.draft(members, thief.ceremony(members))
    assert not thief.publish(thief.amendment(draft))


def late(generation, seconds, grace=5):
    announced_at = generation.announced_at + seconds
    return replace(generation, announced_at=announced_at, starts_at=announced_at + grace)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda old, new: {"version": ROOM},
        lambda old, new: {"version": ROOM - 1},
        lambda old, new: {"version": 2},
        lambda old, new: {"tenders": ("nobody",)},
        lambda old, new: {"generations": (new,)},
        lambda old, new: {"generations": (old, replace(new, number=2**53))},
        lambda old, new: {"generations": (old, replace(new, number=1))},
        lambda old, new: {"generations": (old, replace(new, first_session=2**53))},
        lambda old, new: {"generations": (old, replace(new, schedule=Schedule(3e7, 1)))},
        lambda old, new: {"generations": (old, late(new, 1e11))},
        lambda old, new: {"generations": (old, late(new, 0, grace=1e9))},
    ],
)
def test_a_spoilt_draft_is_refused(thief, spoil):
    members = thief.cores("abcfg")
    draft = thief.draft(members, thief.ceremony(members))
    assert not thief.publish(thief.amendment(replace(draft, **spoil(*draft.generations))))
    assert thief.publish(thief.amendment(draft))


def test_a_padded_amendment_is_refused(thief):
    amendment = thief.change("abcfg", fresh=False)
    assert not thief.publish(padded(amendment, MAX_AMENDMENT_BYTES))
    assert thief.publish(padded(amendment, 100))


def test_the_largest_honest_amendment_fits():
    names = [str(number).rjust(63, "r") for number in range(MAX_DELEGATES)]
    cores = tuple(Core(Peer(name, "h" * 253, 65535), bytes(32)) for name in names[:MAX_CORES])
    generation = Generation(2**53, bytes(96), Schedule(1, 100_000), 1, 2, 2**53)
    draft = Draft(
        2**53, cores, (bytes(96),) * MAX_CORES, (generation,) * MAX_GENERATIONS, tuple(names)
    )
    amendment = Amendment(b"", msgpack.encode(draft), (bytes(64),) * MAX_CORES)
    assert (
        len(envelope.sign(Authority.create().new_router(names[0]), amendment)) < MAX_AMENDMENT_BYTES
    )


def test_a_revocation_is_neither_undone_nor_overtaken(thief):
    world, before = thief.world, thief.held()
    stale = thief.change("abcfg", fresh=True)
    world.run(TURN_SECONDS)
    world.conducting(
        lambda inventory, conduct: change_mesh(
            inventory, ChangeRequest(revoke=("g",)), dataclasses.replace(conduct, grace=200)
        )
    )
    newer = thief.held()
    assert not thief.publish(stale, "abcde")
    assert not thief.publish(replace(stale, manifest=newer.payload), "abcde")
    assert not thief.ceremony(thief.cores("abcfg"))
    assert not thief.publish(thief.change("abcdf", fresh=True))
    for generations in (before.body.generations, newer.body.generations):
        assert thief.publish(thief.change("abcdf", fresh=False, generations=generations)) == (
            generations == newer.body.generations
        )
    assert not world.is_served(world.machines["g"].identity)


def test_the_root_outranks_amendments_that_it_has_never_seen(thief):
    world = thief.world
    world.cut_off = set("cdefg")
    for _ in range(2):
        assert thief.publish(thief.change("cdefg", fresh=True), "cdefg")
        world.run(20)
    assert world.running["c"].version > world.running["a"].version
    with pytest.raises(OperationError):
        world.end_delegate("box")
    assert world.status()["health"] == "critical"
    world.cut_off = set()
    world.run(60)
    assert {each.version for each in world.running.values()} == {ROOM}
    assert not thief.ceremony(thief.cores("abcde"))
    world.end_delegate("box")
    world.run(GRACE + 20)
    assert (world.status()["advice"], world.manifest.core_names) == ([], list("abcde"))


def test_a_recorded_hold_holds_only_once(thief):
    world = thief.world
    recorded = envelope.sign(world.inventory.authority.operator(), Hold(bytes(16), 2))
    for is_held in (True, False):
        thief.send("a", recorded)
        assert bool(thief.ceremony(thief.cores("abcde"))) != is_held
        world.run(HELD_SECONDS + 1)


def test_his_steps_are_limited_and_a_page_cannot_be_planted(thief):
    agenda = Agenda(bytes(16), 2, thief.cores("abcde"), 3, ())
    replies = [thief.send("a", Invitation(agenda))[0] for _ in range(100)]
    assert sum(isinstance(each, Offer) for each in replies) == TENDING.burst
    planted = PageRequest(bytes(16), envelope.digest(b"mine"), b"mine")
    assert not thief.send("a", planted)[0].is_held
