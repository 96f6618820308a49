import json

import pytest
from msgspec.structs import replace

from meshkey.crypto import dealing
from meshkey.crypto.sealing import Recipient
from meshkey.crypto.shamir import Share
from meshkey.protocol.ceremony.coordinator import Blame, Ground
from meshkey.protocol.stored import NewerFormat
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.fields import MAX_CORES
from meshkey.protocol.wire.manifest import Core, Peer
from meshkey.protocol.wire.messages import CommandReply, Deal, Offer, Refusal
from support.lockstep_mesh import LockstepMesh, keyed_mesh


def test_resharing_moves_the_cores_and_keeps_the_keys():
    mesh = keyed_mesh()
    key = mesh.the_key()
    mesh.push(mesh.ceremony("efg", 2, dealers="abc"))
    mesh.run_until(30)
    assert mesh.the_key() == key
    assert [n for n, r in mesh.routers.items() if r.role == "core"] == list("efg")
    assert json.loads(mesh.stores["a"]["shares"])["shares"] == []
    mesh.stop("abcde")
    mesh.run_until(120)
    assert mesh.the_key().position == (1, 2, 0)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda deal: replace(deal, boxes=deal.boxes[::-1]),
        lambda deal: replace(deal, boxes=()),
        lambda deal: replace(deal, proof=bytes(48)),
        lambda deal: replace(deal, commitments=deal.commitments[:2]),
        lambda deal: replace(deal, agenda=bytes(32)),
    ],
)
def test_a_bad_deal_names_its_dealer_and_the_old_service_runs_on(spoil):
    mesh = keyed_mesh()

    def forge(sender, receiver, payload):
        if (sender, receiver) == ("b", "@"):
            _, reply = envelope.read(mesh.root, payload, CommandReply)
            if isinstance(reply, Deal):
                return envelope.sign(mesh.identities["b"], spoil(reply))
        return payload

    mesh.in_transit = forge
    with pytest.raises(Blame) as caught:
        mesh.ceremony("cdefg", 3, dealers="abc")
    assert caught.value.culprit == "b"
    mesh.run_until(120)
    assert mesh.the_key().position == (1, 2, 0)


def test_a_well_sealed_wrong_piece_names_its_dealer(monkeypatch):
    honest = dealing.deal

    def deal(context, dealer, *rest):
        public, pieces = honest(context, dealer, *rest)
        return public, [*pieces[:2], Share(3, 7)] if dealer == 2 else pieces

    monkeypatch.setattr(dealing, "deal", deal)
    with pytest.raises(Blame, match="does not match") as caught:
        LockstepMesh().ceremony("abc", 2)
    assert caught.value.culprit == "b"


def test_a_share_is_confirmed_only_once_stored():
    mesh = LockstepMesh()
    mesh.stores["c"].full = True
    with pytest.raises(Blame, match="No space") as caught:
        mesh.ceremony("abc", 2)
    assert caught.value.culprit == "c"


def test_shares_survive_a_restart_before_the_manifest_comes():
    mesh = LockstepMesh()
    manifest = mesh.ceremony("abc", 2)
    for name in "abc":
        mesh.boot(name)
    mesh.push(manifest)
    mesh.run_until(20)
    assert mesh.the_key().position == (1, 1, 0)


def test_damaged_state_is_set_aside_and_newer_state_is_refused():
    mesh = keyed_mesh()
    mesh.stores["a"]["shares"] = b"{cut"
    mesh.boot("a")
    status = mesh.routers["a"].status(mesh.now)
    assert not status.has_share
    assert "damaged" in status.problems[0]
    assert mesh.stores["a"]["shares.damaged"] == b"{cut"
    mesh.stores["b"]["shares"] = b'{"format": 2}'
    with pytest.raises(NewerFormat):
        mesh.boot("b")


def test_a_stored_session_beyond_the_end_of_time_is_reported_as_damage():
    mesh = keyed_mesh()
    stored = mesh.stores["g"]["sessions"]
    mesh.stores["g"]["sessions"] = stored.replace(b'"session":1,', b'"session":99999999999,')
    mesh.boot("g")
    assert "sessions record was damaged" in mesh.routers["g"].status(mesh.now).problems[0]


def test_a_damaged_share_counts_as_stale_until_a_newer_manifest_erases_it():
    mesh = keyed_mesh()
    mesh.stores["a"]["shares"] = b"{cut"
    mesh.boot("a")
    mesh.boot("a")
    assert mesh.routers["a"].status(mesh.now).stale_shares == 1
    mesh.push(mesh.ceremony("abcde", 3, dealers="bcd"))
    status = mesh.routers["a"].status(mesh.now)
    assert (status.has_share, status.stale_shares, status.problems) == (True, 0, ())
    assert "shares.damaged" not in mesh.stores["a"]


def test_a_record_that_cannot_be_read_is_reported_and_keys_still_come():
    mesh = keyed_mesh()

    def unreadable(name):
        raise PermissionError(13, "Permission denied")

    mesh.stores["a"].read = unreadable
    mesh.boot("a")
    mesh.run_until(120)
    assert mesh.the_key().position == (1, 2, 0)
    assert "cannot read its shares: Permission denied" in mesh.routers["a"].status(120).problems


def test_the_largest_ceremony_fits_its_messages():
    names = [f"{number:02}".ljust(63, "x") for number in range(MAX_CORES)]
    mesh = LockstepMesh(names)
    mesh.core = lambda name: Core(Peer(name, "h" * 253, 65535), mesh.identities[name].public_key)
    assert mesh.ceremony(names, MAX_CORES).threshold == MAX_CORES


def test_evidence_opens_the_bad_dealers_box_and_no_other():
    mesh, seen = keyed_mesh(), {}

    def spoil(sender, receiver, payload):
        _, reply = envelope.read(mesh.root, payload, CommandReply)
        seen[sender, type(reply)] = reply
        if sender == "b" and isinstance(reply, Deal):
            return envelope.sign(mesh.identities["b"], replace(reply, boxes=reply.boxes[::-1]))
        return payload

    mesh.in_transit = spoil
    with pytest.raises(Blame) as caught:
        mesh.ceremony("efg", 2, dealers="abc")
    assert (caught.value.culprit, caught.value.ground) == ("b", Ground.LIE)
    offer, revealed = seen["e", Offer], Recipient(seen["e", Refusal].evidence).public_key
    assert [key == revealed for key in (offer.sealing_key, *offer.dealer_keys)] == [0, 0, 1, 0]


def test_a_router_that_was_cloned_from_a_core_erases_that_cores_share():
    mesh = keyed_mesh()
    mesh.stores["g"].update(mesh.stores["a"])
    mesh.boot("g")
    assert json.loads(mesh.stores["g"]["shares"])["shares"] == []
