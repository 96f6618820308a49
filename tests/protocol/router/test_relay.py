import pytest
from msgspec.structs import replace

from meshkey.crypto.identity import Authority
from meshkey.crypto.sealing import Recipient
from meshkey.protocol.errors import Reason
from meshkey.protocol.router import events
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Revocation
from meshkey.protocol.wire.messages import Inquiry, Request
from support.lockstep_mesh import keyed_mesh


def only_in_range_of(mesh, relay, seconds):
    """g is off the backbone: nothing but its broadcasts get out."""
    stranded, end = mesh.routers.pop("g"), mesh.now + seconds
    while mesh.now < end:
        stranded.tick(mesh.now)
        for event in stranded.take_events():
            if isinstance(event, events.Broadcast):
                mesh.routers[relay].carry("somewhere", event.payload, mesh.now)
        mesh.run_until(mesh.now + 0.5)
        for event in mesh.events[relay]:
            if isinstance(event, events.Relayed):
                stranded.hear_relayed("somewhere", event.payload, mesh.now)
        mesh.events[relay].clear()
    mesh.routers["g"] = stranded


@pytest.mark.parametrize("relay", ["a", "f"])
@pytest.mark.parametrize("blank", [True, False])
def test_a_router_off_the_backbone_gets_the_key_through_a_core_or_a_generic(relay, blank):
    mesh = keyed_mesh()
    mesh.stop("g")
    mesh.run_until(311)
    if blank:
        mesh.stores["g"].clear()
    mesh.boot("g")
    assert mesh.routers["g"].stranded
    only_in_range_of(mesh, relay, 10)
    assert mesh.the_key().position == (1, 4, 0)
    assert not mesh.routers["g"].stranded


def request(identity):
    return envelope.sign(identity, Request(Recipient().public_key, 2, None))


def test_only_members_requests_are_carried_each_once_and_within_a_limit():
    mesh = keyed_mesh()
    revoked = (Revocation("e", mesh.identities["e"].public_key, 1),)
    mesh.push(replace(mesh.manifest.body, version=2, revoked=revoked), to="f")
    relay, good = mesh.routers["f"], request(mesh.identities["g"])
    for payload in [
        good,
        good,
        b"noise",
        request(Authority.create().new_router("g")),
        request(mesh.identities["e"]),
        envelope.sign(mesh.operator, Inquiry(bytes(16))),
    ]:
        relay.carry("x", payload, mesh.now)
    assert mesh.refusals("f") == [
        Reason.UNEXPECTED,
        Reason.MALFORMED,
        Reason.CERTIFICATE,
        Reason.REVOKED,
        Reason.MALFORMED,
    ]
    for number in range(50):
        relay.carry(f"x{number}", request(mesh.identities["g"]), mesh.now)
    assert mesh.refusals("f") == [Reason.RATE] * 11


def test_old_cores_with_a_quorum_of_their_own_hear_of_the_new_ones_through_the_relay():
    mesh = keyed_mesh()
    old = {name: mesh.routers.pop(name) for name in "abc"}
    newer = mesh.ceremony("efg", 2)
    second = replace(newer.generation, number=2, announced_at=20, starts_at=21, first_session=3)
    mesh.push(replace(newer, generations=(second,)), to="d")
    relay, mesh.routers = mesh.routers["d"], old
    mesh.events["c"].clear()
    mesh.run_until(100)
    assert not old["c"].stranded
    broadcasts = [each for each in mesh.events["c"] if isinstance(each, events.Broadcast)]
    relay.carry("c", broadcasts[-1].payload, mesh.now)
    (answer,) = [each for each in relay.take_events() if isinstance(each, events.Relayed)]
    old["c"].hear_relayed("d", answer.payload, mesh.now)
    mesh.run_until(101)
    assert {router.version for router in old.values()} == {2}
