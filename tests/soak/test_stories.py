import random

import pytest
from msgspec import inspect, msgpack

from meshkey.controller.mesh import ceremonies, changes, choosing, examination, findings, rates
from meshkey.protocol.ceremony import coordinator, shares
from meshkey.protocol.router import answering, fetching, rotation
from meshkey.protocol.stored import Records
from meshkey.protocol.wire import envelope, manifest
from soak.story import Story, is_caught, run_seed
from soak.week import Week
from support.liars import SIGNED_BY_ROUTERS, fields_of, invent


@pytest.mark.parametrize("seed", range(36))
def test_the_mesh_lives_through_a_story(seed):
    assert run_seed(seed)


def test_a_seed_replays_its_story():
    assert run_seed(1000) == run_seed(1000)


def ignore_revocations(patch):
    patch(manifest.SignedManifest, "revokes", lambda *_: False)


def erase_the_old_share_before_the_manifest(patch):
    patch(shares.Shares, "store", lambda self, held: self._replace((held,)))


def take_any_handover(patch):
    patch(fetching.bls, "verify", lambda *_: True)


def forget_sessions_at_boot(patch):
    honest = rotation.Rotation.__init__
    patch(rotation.Rotation, "__init__", lambda self, record: honest(self, type(record)()))


def tell_nobody_of_a_manifest(patch):
    honest = answering.Answer
    patch(answering, "Answer", lambda *fields, **_: honest(*fields[:5]))
    for way in ("spread", "update"):
        patch(f"meshkey.protocol.router.gossip.Gossip.{way}", lambda *_: None)


def record_no_pieces(patch):
    patch(ceremonies, "_note_members", lambda *_: None)


def believe_every_complaint(patch):
    honest = examination.Examination
    patch(examination, "Examination", lambda s, failing, u, claims: honest(s, failing | claims, u))


def believe_every_accuser(patch):
    def judge(ceremony, member, offer, deals, refusal):
        if refusal.culprit:
            raise coordinator.Blame(refusal.culprit, coordinator.Ground.LIE, "", as_dealer=False)

    patch(coordinator, "_judge_piece", judge)


def drop_cores_that_the_map_lacks(patch):
    patch(choosing, "_link_up", lambda *_: [])
    honest = rates._by_mac
    patch(rates, "_by_mac", lambda macs: {k: v for k, v in honest(macs).items() if not v[1:]})


def keep_the_revoked_cores_key(patch):
    patch(changes, "_why_exposed", lambda *_: None)


def overlook_the_grace(patch):
    patch(findings, "_grace_left", lambda *_: None)


# Where few stories show a sabotage, the search starts near one that does.
FIRST_SEEDS = {
    take_any_handover: 7,
    record_no_pieces: 48,
    believe_every_accuser: 30,
    drop_cores_that_the_map_lacks: 94,
    keep_the_revoked_cores_key: 25,
    overlook_the_grace: 6,
}


@pytest.mark.parametrize(
    ("sabotage", "complaint"),
    [
        (ignore_revocations, "is revoked, but holds"),
        (erase_the_old_share_before_the_manifest, "has no share"),
        (take_any_handover, "two keys for"),
        (forget_sessions_at_boot, "went back to"),
        (tell_nobody_of_a_manifest, "no convergence"),
        (record_no_pieces, "can compute the service key"),
        (believe_every_complaint, "an honest core was moved"),
        (believe_every_accuser, "blamed"),
        (drop_cores_that_the_map_lacks, "an honest core was moved"),
        (keep_the_revoked_cores_key, "not Healthy after the liar's revocation"),
        (overlook_the_grace, "falsely Healthy"),
    ],
)
def test_each_check_catches_broken_code(monkeypatch, sabotage, complaint):
    sabotage(monkeypatch.setattr)
    assert is_caught(Story, complaint, FIRST_SEEDS.get(sabotage, 0))


@pytest.mark.parametrize("kind", SIGNED_BY_ROUTERS)
def test_liars_reach_every_field_with_values_that_pass_for_true(kind):
    rng, paths = random.Random(1), fields_of(kind)
    assert {path[0] for path, _ in paths} == set(kind.__struct_fields__)
    invented = [kind.__struct_config__.tag, *invent(inspect.type_info(kind), rng, "ab")]
    assert isinstance(envelope.decode(msgpack.encode(invented), kind), kind)


@pytest.mark.parametrize("seed", range(12))
def test_the_mesh_lives_through_a_week(seed):
    assert run_seed(seed, Week)


def bar_no_old_key(patch):
    patch(manifest.SignedManifest, "revokes", lambda self, name, _=None: name in self._revoked)


def forget_the_old_keys_share(patch):
    patch(changes, "_why_exposed", lambda *_: None)
    patch(changes, "can_sign", lambda _: True)


def confirm_without_erasing(patch):
    patch(Records, "erase", lambda *_: True)


@pytest.mark.parametrize(
    ("sabotage", "complaint"),
    [
        (bar_no_old_key, "is served"),
        (forget_the_old_keys_share, "can compute the service key"),
        (confirm_without_erasing, "has kept a secret"),
    ],
)
def test_each_check_of_the_week_catches_broken_code(monkeypatch, sabotage, complaint):
    sabotage(monkeypatch.setattr)
    assert is_caught(Week, complaint, 0)
