"""kill -9 before every message and every write of a change."""

import itertools

import pytest

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.host.errors import OperationError
from support.invariants import Invariants
from support.world import Killed, keyed_world


@pytest.mark.parametrize("victim", ["controller", "a", "b", "d"])  # leaves, stays, joins
@pytest.mark.parametrize("rekey", [False, True])
def test_one_service_works_and_a_rerun_finishes(tmp_path, victim, rekey):
    request = ChangeRequest((3, 2), cores=tuple("bcd"), rekey=rekey)
    for fatal in itertools.count():
        world = keyed_world(tmp_path / str(fatal), (3, 2), names="abcd", cores="abc")
        checks, steps = Invariants(world), []

        def at_step(label, world=world, steps=steps, fatal=fatal):
            # The survey and the introductions change nothing that matters.
            if steps or "Invitation" in label:
                steps.append(label)
            if len(steps) == fatal + 1:
                if victim == "controller":
                    raise Killed
                world.kill(victim)
                world.later(2, world.boot, victim)

        world.at_step = at_step
        try:
            world.operate(request)
        except Killed:
            pass
        except OperationError as error:
            assert f"because of {victim}" in str(error)
        if len(steps) <= fatal:
            break
        world.at_step = lambda _: None
        world.run(3)
        checks.manifest_is_kept()
        checks.converges(100)
        world.operate(request)
        assert world.manifest.core_names == list("bcd")
        assert checks.shares("a") == []
        assert all(checks.shares(name) == [world.manifest.commitments] for name in "bcd")
    assert fatal > 12
