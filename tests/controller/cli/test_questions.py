"""Commands of several steps ask when their plan has changed, and say what a refusal leaves."""

import json
from functools import partial

import click
import pytest

from meshkey.controller.cli import meshkey
from meshkey.controller.cli.options import change
from meshkey.host.errors import Declined, OperationError
from meshkey.protocol.wire.messages import Departure
from support.liars import misreport
from support.world import keyed_world


@pytest.fixture
def questions(monkeypatch):
    """Runs a command on a virtual mesh, and counts its questions. `answer` gets each number."""

    def run(world, *words, answer=lambda number: True):
        asked = []
        monkeypatch.setattr(
            change, "over_mqtt", lambda inventory, _: partial(world.control, inventory=inventory)
        )
        monkeypatch.setattr(click, "confirm", lambda q, **_: asked.append(q) or answer(len(asked)))
        meshkey.main(["--dir", str(world.folder), *words], standalone_mode=False)
        return len(asked)

    return run


@pytest.mark.parametrize("delegate", ["box", "eye"])
def test_a_delegate_and_a_core_are_revoked_with_a_core_dead(tmp_path, questions, delegate):
    world = keyed_world(tmp_path / "root", (3, 2), names="abcdef", cores="abc")
    world.delegate("box")
    world.delegate("eye", "look")
    world.kill("b")
    # The second question is whether a and b could run on beyond a broken link.
    assert questions(world, "revoke", delegate, "a") == 2
    assert {"a", delegate} == {each.name.split(".")[0] for each in world.manifest.revoked}


@pytest.mark.parametrize(("names", "cut_off"), [("abcdefghij", "abc"), ("abcde", "")])
def test_an_undoing_asks_before_it_splits_or_shrinks_the_service(
    tmp_path, questions, names, cut_off
):
    world = keyed_world(tmp_path / "root", names=names, cores="abcde")
    world.delegate("box")
    world.cut_off, shares = set(cut_off), world.manifest.commitments
    with pytest.raises(Declined, match="run this again to finish"):
        questions(world, "revoke", "box", names[-1], answer=lambda number: number == 1)
    assert (world.manifest.commitments, world.inventory.charter.tenders) == (shares, {})
    assert questions(world, "revoke", "box", names[-1]) == 1
    assert world.inventory.manifest.revokes(names[-1])


def test_a_dry_run_lists_the_routers_that_are_revoked_with_a_tender(tmp_path, questions, capsys):
    world = keyed_world(tmp_path / "root")
    world.delegate("box")
    assert questions(world, "revoke", "box", "h", "--dry-run", "--json") == 0
    assert json.loads(capsys.readouterr().out)["revoked"] == ["h"]
    assert world.inventory.state.revoked == {}


def test_a_retirement_that_is_refused_after_the_farewell_says_so(tmp_path, questions):
    world = keyed_world(tmp_path / "root", cores="abcde")
    world.delegate("box")
    with pytest.raises(OperationError, match="h has erased its secrets, so run this again"):
        questions(
            world, "routers", "retire", "h", answer=lambda _: world.cut_off.update("abc") or True
        )
    world.cut_off.clear()
    questions(world, "routers", "retire", "h")
    assert world.inventory.unrevoked == set()


def test_a_no_after_a_handover_does_not_say_that_nothing_changed(tmp_path, questions):
    world = keyed_world(tmp_path / "root", cores="abcde")
    misreport(world, "a", Departure, lambda _: None)
    with pytest.raises(Declined, match="this step was not taken"):
        questions(world, "routers", "retire", "a", answer=lambda number: number == 1)
    assert "a" not in world.manifest.core_names


def test_a_router_that_cannot_be_shut_out_yet_does_not_save_a_delegate(tmp_path, questions):
    world = keyed_world(tmp_path / "root", names="abcde")
    world.delegate("eye", "look")
    world.cut_off = set("bc")
    with pytest.raises(OperationError, match="a cannot be shut out yet"):
        questions(world, "revoke", "eye", "a")
    assert (world.inventory.charter.delegates, world.inventory.unrevoked) == ((), {"a"})


def test_a_delegate_that_cannot_be_revoked_yet_does_not_save_a_core(tmp_path, questions, capsys):
    world = keyed_world(tmp_path / "root", (3, 2), names="abcdef", cores="abc")
    world.delegate("box")
    world.delegate("eye", "look")
    world.cut_off = set("bc")
    with pytest.raises(OperationError, match="Run `meshkey revoke a` with the same options"):
        questions(world, "revoke", "eye", "a")
    questions(world, "revoke", "a")
    capsys.readouterr()
    questions(world, "revoke", "eye", "a", "--json")
    assert json.loads(capsys.readouterr().out)["changed"]
    assert {"a", "eye"} == {each.name.split(".")[0] for each in world.manifest.revoked}
