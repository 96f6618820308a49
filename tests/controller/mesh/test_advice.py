"""For each finding of `status`: make it so, follow its advice, and end Healthy.

Each story yields the routers that the finding must name, and then follows the advice.
"""

import itertools
import shutil

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh import findings, marks
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.delegating import revoke_delegates
from meshkey.controller.mesh.operation import change_mesh
from meshkey.crypto import bls
from meshkey.host.errors import OperationError
from meshkey.protocol.router.tending import HELD_SECONDS
from meshkey.protocol.wire.manifest import SignedManifest, Slot
from meshkey.protocol.wire.messages import Answer, Deal, Offer, Report
from support.liars import be_honest, misreport, wrong_status
from support.world import CONTROLLER, GRACE, Killed, World, keyed_world, mac

APPLY, REFRESH, REKEY = ChangeRequest(), ChangeRequest(refresh=True), ChangeRequest(rekey=True)
MANY = tuple(f"r{number}".ljust(63, "x") for number in range(400))


def kill_at(world, request, is_fatal):
    def at_step(label):
        if is_fatal(label):
            raise Killed

    world.at_step = at_step
    with pytest.raises(Killed):
        world.operate(request)
    world.at_step = lambda _: None


def take_out(world, name):
    marks.mark(world.inventory, (name,), no_core=True)
    world.operate(APPLY)


def drop(world, is_lost):
    """Returns what mends the network."""
    send = world.send
    world.send = lambda sender, to, *rest: is_lost(sender, to) or send(sender, to, *rest)
    return lambda: setattr(world, "send", send)


def first_link(world, name, **fields):
    links = world.machines[name].links
    world.machines[name].links = replace(links, links=(replace(links.links[0], **fields),))
    return lambda: setattr(world.machines[name], "links", links)


def clone(world, name):
    """A second daemon with that identity, whose answers go astray. Returns its off switch."""
    original, copy = (
        world.machines[name],
        type(world.machines[name])(world.machines[name].identity, 1),
    )
    copy.store.update(original.store)
    world.machines["copy"], send = copy, world.send
    world.send = lambda sender, *rest: send(name if sender == "copy" else sender, *rest)
    world.boot("copy")
    return lambda: world.kill("copy")


def no_service(world):
    yield []
    world.operate(APPLY)


def forked(world):
    first, second = world.folder, shutil.copytree(world.folder, world.folder.with_name("second"))
    world.cut_off = set("fgh")
    world.operate(REFRESH)
    world.folder, world.cut_off = second, set("abcde")
    world.operate(ChangeRequest((1, 1), cores=("f",)))
    world.folder, world.cut_off = first, set()
    yield []
    world.operate(APPLY)


def misdated(world):
    late = replace(world.manifest.generation, number=2, announced_at=9e11, starts_at=9e11)
    manifest = replace(world.manifest, version=2, generations=(late,))
    world.send(
        CONTROLLER, "a", SignedManifest.sign(world.inventory.authority.operator(), manifest).payload
    )
    world.run(5)
    yield []
    world.operate(APPLY)


def no_quorum(world):
    for name in "abc":
        del world.machines[name].store["shares"]
        world.boot(name)
    yield []
    world.operate(REKEY)


def stopped(world):
    for core in "abc":
        misreport(world, core, Answer, lambda _: None, to=lambda name: name != CONTROLLER)
    world.run(100)
    yield list("abcdefgh")
    assert "unheard_cores" in [each["code"] for each in world.status()["findings"]]
    marks.mark(world.inventory, tuple("abc"), no_core=True)
    world.operate(APPLY)


def unrevoked(world):
    kill_at(world, ChangeRequest(revoke=("h",)), lambda label: "Introduction" in label)
    yield ["h"]
    world.operate(APPLY)


def exposed(world):
    misreport(world, "b", Offer, lambda _: None)
    with pytest.raises(OperationError):
        world.operate(ChangeRequest(revoke=("a",)))
    be_honest(world, "b")
    yield ["a"]
    world.operate(APPLY)


def undo(world):
    world.delegate("box")
    world.conducting(revoke_delegates, ["box"], (), change_mesh)
    yield []
    world.operate(APPLY)


def unanswered(world):
    root, eye = world.folder, world.delegate("eye", "look")
    world.end_delegate("eye")
    world.folder = eye
    yield []
    world.folder = root
    world.folder = world.delegate("another", "look")


def overtaken(world):
    box = world.delegate("box")
    kill_at(world, REFRESH, lambda label: "Manifest and Inquiry" in label)
    world.run(HELD_SECONDS + 1)
    with world.using(box):
        world.operate(REFRESH)
    yield []
    assert world.operate(APPLY).ceremony == "fresh"


def unamended(world):
    with world.using(world.delegate("box")):
        world.operate(REFRESH)
    wrong_status(world, "h", capabilities=())
    yield ["h"]
    world.operate(APPLY)


def astray(world):
    mend = drop(world, lambda *ends: "h" in ends and CONTROLLER not in ends)
    world.run(60)
    yield ["h"]
    mend()  # what `meshkeyd check` finds there


def too_old(world):
    world.operate(ChangeRequest(revoke=MANY))
    wrong_status(world, "h", capabilities=())
    yield ["h"]
    be_honest(world, "h")  # the upgrade


def grace(world):
    world.operate(ChangeRequest(revoke=("h",)))
    world.run(4)
    yield ["h"]
    assert "in 5 s" in world.status()["advice"][0] or "in 6 s" in world.status()["advice"][0]


def perhaps_exposed(world):
    world.operate(ChangeRequest(revoke=("h",)))
    inventory = world.inventory
    unsure = replace(world.manifest, version=3, clean_from=0)
    inventory.adopt(
        SignedManifest.sign(inventory.authority.operator(), unsure), knew_key_is_whole=False
    )
    yield ["h"]
    world.operate(APPLY)


def silent_cores(world):
    world.kill("a")
    yield ["a"]
    world.operate(APPLY)
    world.operate(
        ChangeRequest(revoke=("a",))
    )  # It is then a silent router, which has its own advice.


def failing_cores(world):
    world.running["a"]._shares.partial = lambda slot: bls.sign(7, b"something else")
    yield ["a"]
    world.operate(APPLY)


def liars(world):
    misreport(world, "a", Deal, lambda deal: replace(deal, boxes=()))
    world.operate(REFRESH)
    yield ["a"]
    world.operate(ChangeRequest(revoke=("a",)))


def moved_cores(world):
    before = world.manifest
    world.move("a")
    world.move("b")
    yield ["a", "b"]
    assert world.operate(APPLY).ceremony is None
    assert world.manifest.commitments == before.commitments


def unheard_cores(world):
    misreport(world, "a", Answer, lambda _: None, to=lambda name: name != CONTROLLER)
    world.run(60)
    yield ["a"]
    take_out(world, "a")


def no_share(world):
    wrong_status(world, "a", has_share=False)
    yield ["a"]
    world.operate(REFRESH)
    take_out(world, "a")


def accused(world):
    world.running["h"]._fetcher.complaints.wrong.add("a")
    yield ["h"]
    world.operate(REFRESH)


def behind(world):
    kill_at(world, REFRESH, lambda _: world.manifest.version == 2)
    yield list("abcdefgh")
    world.operate(APPLY)


def stale_shares(world):
    kill_at(world, ChangeRequest((1, 1), cores=("h",)), lambda label: "Transcript" in label)
    yield ["h"]
    world.operate(APPLY)


def unreached(world):
    mend = drop(world, lambda sender, to: sender == "h" and to in "abcde")
    world.run(40)
    yield ["h"]
    mend()  # what `meshkeyd check` finds there


def twins(world):
    switch_off = clone(world, "h")
    world.run(100)
    yield ["h"]
    switch_off()
    world.run(100)


def claimed_twins(world):
    switch_off = clone(world, "h")
    drop(world, lambda sender, to: sender == "copy" and to != "a")
    world.run(100)
    yield ["a"]
    switch_off()
    world.run(100)


def strangers(world):
    world.operate(ChangeRequest(revoke=("h",)))
    world.run(GRACE + 2)
    leaked_in = world.manifest.generation.number
    leaves = first_link(world, "g", backend="sae", member="h")
    yield ["g"]
    assert f"g reports revoked h at {mac('h')}" in world.status()["advice"][0]
    world.operate(REKEY)
    assert world.manifest.generation.number > leaked_in
    leaves()  # as it does at the switch to a key that it lacks


def mute_links(world):
    mend = first_link(world, "a", backend="macsec", mute=True)
    yield ["a"]
    mend()  # what `meshkeyd check` finds there


def crowded(world):
    wrong_status(world, "h", capabilities=())
    world.operate(ChangeRequest(revoke=MANY))
    yield []
    be_honest(world, "h")  # the upgrade
    world.operate(APPLY)


def staged(world, state="staged"):
    world.running["h"].links_moved(state, world.clock("h"))
    yield ["h"]
    world.running["h"].links_moved("keyed", world.clock("h"))  # as in test_cutover.py


def moving(world):
    yield from staged(world, "moving")


def faulty(world):
    world.machines["a"].store.full = True
    with pytest.raises(OperationError):
        world.operate(REFRESH)
    yield ["a"]
    world.machines["a"].store.full = False
    world.operate(APPLY)


def silent(world):
    world.kill("h")
    yield ["h"]
    world.operate(ChangeRequest(revoke=("h",)))


@pytest.mark.parametrize("code", [*findings.CRITICAL, *findings.DEGRADED])
def test_the_advice_ends_healthy(tmp_path, code):
    world = World(tmp_path / "inventory", radios=True)
    if code != "no_service":
        world.operate(ChangeRequest((5, 3), cores=tuple("abcde")))
        world.run(GRACE + 2)
    story = globals()[code](world)
    named = next(story)
    status = world.status()
    assert {each["code"]: each["routers"] for each in status["findings"]}[code] == named
    assert status["health"] in ("critical", "critical" if code in findings.CRITICAL else "degraded")
    assert next(story, "done") == "done"
    world.run(GRACE + 20)
    status = world.status()
    assert (status["health"], status["advice"]) == ("healthy", [])


@pytest.mark.parametrize(
    ("link", "capabilities", "is_stranger"),
    [
        ({"backend": "sae", "member": "b"}, ("evidence",), False),
        ({"backend": "sae"}, (), False),
        ({"backend": "sae"}, ("evidence",), True),
        ({"backend": "sae", "member": "unlisted"}, (), True),
        ({"backend": "sae", "peer": mac("z")}, (), True),
        ({"backend": "macsec", "peer": mac("z"), "mute": True}, (), False),
        ({"peer": mac("z")}, (), False),
    ],
)
def test_who_counts_as_a_stranger(tmp_path, link, capabilities, is_stranger):
    world = World(tmp_path, names="abc", radios=True)
    world.operate(ChangeRequest((1, 1)))
    first_link(world, "a", **link)
    wrong_status(world, "b", capabilities=capabilities)
    assert [each["code"] for each in world.status()["findings"]] == ["strangers"] * is_stranger


def test_a_liar_cannot_hide_a_revoked_station_by_claiming_its_address(tmp_path):
    world = keyed_world(tmp_path, cores="abcde", radios=True)
    world.operate(ChangeRequest(revoke=("h",)))
    world.run(GRACE + 2)
    first_link(world, "g", backend="sae")
    world.machines["f"].links = replace(world.machines["f"].links, macs=(mac("f"), mac("h")))
    wrong_status(world, "f", capabilities=())
    assert [each["code"] for each in world.status()["findings"]] == ["strangers"]


def test_fewer_than_t_cores_only_claim_twins(tmp_path):
    world = keyed_world(tmp_path, cores="abcde")
    for name in "abgh":
        wrong_status(world, name, twins=("c",))
    assert [each["code"] for each in world.status()["findings"]] == ["claimed_twins"]


def test_two_halves_on_different_keys_are_critical_whichever_looks_like_the_rest(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc", names="abcd")
    for name in "cd":  # A tie goes to the greater fingerprint, which changes with each key.
        prints = itertools.cycle(["0", "0", "z", "z"])
        misreport(
            world,
            name,
            Report,
            lambda r, prints=prints: replace(r, status=replace(r.status, fingerprint=next(prints))),
        )
    assert world.status()["findings"][0]["code"] == "astray"


@pytest.mark.parametrize("names", ["ad", "abcd"])
def test_a_router_that_is_left_on_the_key_that_the_others_reported_is_astray(tmp_path, names):
    """d boots while it is asked, on the key that the others had as they answered, and have left."""
    world = keyed_world(tmp_path, (1, 1), cores="a", names=names)
    world.run(45 - world.now)
    world.kill("d")
    world.run(3)
    world.later(3, world.boot, "d")
    assert [each["code"] for each in world.status()["findings"]] == ["astray"]
    world.run(25)
    assert world.status()["health"] == "healthy"


def test_a_router_that_falls_silent_before_the_key_changes_is_not_astray(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc", names="abcdef")
    world.run(42 - world.now)
    world.kill("f")
    world.later(7, world.kill, "e")
    assert [(e["code"], e["routers"]) for e in world.status()["findings"]] == [("silent", ["f"])]


def test_a_router_that_has_leapt_sessions_ahead_is_not_healthy_though_its_key_still_fits(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc", names="abcd")
    wrong_status(world, "d", newest=Slot(1, 10**6))
    assert [(e["code"], e["routers"]) for e in world.status()["findings"]] == [("astray", ["d"])]
