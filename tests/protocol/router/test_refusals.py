import pytest
from msgspec.structs import replace

from meshkey.crypto.identity import Authority
from meshkey.crypto.sealing import Recipient
from meshkey.protocol.errors import Reason
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Revocation, Slot
from meshkey.protocol.wire.messages import Answer, Inquiry, Plea, Request
from support.lockstep_mesh import keyed_mesh


@pytest.fixture
def mesh():
    return keyed_mesh()


def send(mesh, identity, message):
    reply = mesh.routers["a"].serve(identity.name, envelope.sign(identity, message), mesh.now)
    return reply and envelope.read(mesh.root, reply, Answer)[1]


def ask(kind=Request, wanted=None):
    return kind(Recipient().public_key, 1, wanted)


@pytest.mark.parametrize("kind", [Request, Plea])
def test_strangers_and_revoked_routers_get_nothing(mesh, kind):
    g = mesh.identities["g"]
    assert send(mesh, g, ask(kind)).box
    revoked = (Revocation("g", g.public_key, 1),)
    mesh.push(replace(mesh.manifest.body, version=2, revoked=revoked))
    assert send(mesh, Authority.create().new_router("g"), ask(kind)) is None
    assert send(mesh, g, ask(kind)) is None
    assert mesh.refusals("a") == [Reason.CERTIFICATE, Reason.REVOKED]


@pytest.mark.parametrize("slot", [Slot(1, 0), Slot(1, 2), Slot(1, 1000), Slot(2, 1)])
def test_a_session_that_is_not_open_is_refused(mesh, slot):
    answer = send(mesh, mesh.identities["g"], ask(wanted=(slot,)))
    assert (answer.box, answer.declined) == (b"", Reason.SESSION)
    assert mesh.refusals("a") == [Reason.SESSION]


def test_forged_and_older_manifests_are_refused(mesh):
    first = mesh.manifest.body
    mesh.push(replace(first, version=2))
    send(mesh, mesh.operator, first)
    send(mesh, mesh.identities["g"], replace(first, version=9))
    send(mesh, Authority.create().operator(), replace(first, version=9))
    assert mesh.refusals("a") == [Reason.OLD_MANIFEST, Reason.NOT_OPERATOR, Reason.CERTIFICATE]
    assert mesh.routers["a"].manifest.body.version == 2


def test_only_the_operator_commands(mesh):
    assert send(mesh, mesh.identities["g"], Inquiry(bytes(16))) is None
    assert mesh.refusals("a") == [Reason.NOT_OPERATOR]


def test_altered_and_replayed_replies_are_refused(mesh):
    recorded = []
    mesh.in_transit = lambda sender, receiver, reply: recorded.append(reply) or reply
    mesh.run_until(120)
    mesh.refusals("g")
    reply = recorded[-1]
    mesh.routers["g"].hear("a", reply, mesh.now)
    mesh.routers["g"].hear("a", reply[:-1] + bytes([reply[-1] ^ 1]), mesh.now)
    assert mesh.refusals("g") == [Reason.UNEXPECTED, Reason.SIGNATURE]


def test_a_useless_sealing_key_is_refused(mesh):
    assert send(mesh, mesh.identities["g"], Request(bytes(32), 1, None)) is None
    assert mesh.refusals("a") == [Reason.MALFORMED]


def test_a_noisy_sender_starves_nobody(mesh):
    for _ in range(150):
        mesh.routers["a"].serve("noisy", b"noise", mesh.now)
    assert mesh.refusals("a").count(Reason.RATE) == 50
    assert send(mesh, mesh.identities["g"], ask()).box


def test_no_session_is_handed_over_under_a_manifest_older_than_it(mesh):
    first, g = mesh.manifest.body, mesh.identities["g"]
    second = replace(first.generation, number=2, announced_at=20, starts_at=21, first_session=3)
    revoked = (Revocation("g", g.public_key, 2),)
    old_record = mesh.stores["a"]["manifest"]
    mesh.push(replace(first, version=2, generations=(second,), revoked=revoked))
    mesh.run_until(30)
    assert send(mesh, mesh.identities["f"], ask(Plea)).box
    mesh.stores["a"]["manifest"] = old_record
    mesh.boot("a")
    assert not send(mesh, g, ask(Plea)).box
