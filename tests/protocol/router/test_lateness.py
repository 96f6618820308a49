"""Cores that are slow, as after a blackout when every router asks at once, are not dead."""

import pytest

from meshkey.protocol.router import events
from meshkey.protocol.wire.messages import Plea
from support.lockstep_mesh import Disk, keyed_mesh
from support.thief import body_of


def newcomer(mesh):
    """g, with the manifest and no session. The test carries its messages."""
    mesh.stores["g"] = Disk(manifest=mesh.stores["g"]["manifest"])
    mesh.boot("g")
    return mesh.routers.pop("g")


def run_slowly(mesh, router, lag, until, answering="abcde"):
    """Each answer takes `lag` seconds to come back."""
    on_the_way = []
    while mesh.now < until:
        mesh.run_until(mesh.now + 0.5)
        while on_the_way and on_the_way[0][0] <= mesh.now:
            router.hear(*on_the_way.pop(0)[1:], mesh.now)
        router.tick(mesh.now)
        for event in router.take_events():
            mesh.events["g"].append(event)
            if isinstance(event, events.Send) and (name := event.peer.name) in answering:
                reply = mesh.routers[name].serve("g", event.payload, mesh.now)
                on_the_way.append((mesh.now + lag, name, reply))


def asked(mesh, kind):
    sent = (event for event in mesh.events["g"] if isinstance(event, events.Send))
    return {event.peer.name for event in sent if isinstance(body_of(event.payload), kind)}


@pytest.mark.parametrize("lag", [6, 12, 40])
def test_answers_that_all_come_late_give_the_key(lag):
    mesh = keyed_mesh()
    router = newcomer(mesh)
    run_slowly(mesh, router, lag, until=21 + lag)
    status = router.status(mesh.now)
    assert (status.newest, status.latency, status.quorum) == ((1, 1), lag, False)
    assert mesh.now - lag - 1 <= status.time <= mesh.now


def test_the_next_request_waits_longer_and_finds_the_quorum():
    mesh = keyed_mesh()
    router = newcomer(mesh)
    run_slowly(mesh, router, 7, until=45)
    status = router.status(mesh.now)
    assert (status.quorum, status.settled, status.cores_reachable) == (True, True, 5)


def test_silent_cores_are_spared_the_plea():
    mesh = keyed_mesh()
    router = newcomer(mesh)
    run_slowly(mesh, router, 1, until=23, answering="ab")
    mesh.events["g"].clear()
    run_slowly(mesh, router, 1, until=40, answering="ab")
    assert asked(mesh, Plea) == {"a", "b", "f"}


def test_a_late_handover_counts_but_is_no_quorum():
    mesh = keyed_mesh()
    router = newcomer(mesh)
    run_slowly(mesh, router, 12, until=45, answering="f")
    status = router.status(mesh.now)
    assert (status.newest, status.quorum) == ((1, 1), False)


def test_an_unanswered_request_is_forgotten_in_the_end():
    mesh = keyed_mesh()
    router = newcomer(mesh)
    run_slowly(mesh, router, 400, until=421)
    assert router.status(mesh.now).newest is None
