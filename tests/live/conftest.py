import contextlib
import os
import shutil

import pytest

from meshkey.controller.demo.loopback import LoopbackMesh, demo_rates
from meshkey.controller.mesh.calls import with_caller
from meshkey.controller.mesh.survey import take_survey
from meshkey.protocol.wire.manifest import Schedule


@pytest.fixture
def broker(request, monkeypatch):
    """Puts the broker that the test names, or else the best there is, in meshkeyd's way."""
    wanted = getattr(request, "param", None)
    path = "" if wanted == "embedded" else os.environ["PATH"] + ":/usr/sbin"
    monkeypatch.setenv("PATH", path)
    if wanted == "mosquitto" and not shutil.which("mosquitto"):
        pytest.skip("needs mosquitto")


@pytest.fixture
def start_mesh(tmp_path, broker):
    """Gives running routers, with no manifest yet."""
    with contextlib.ExitStack() as stack:

        def start(routers):
            mesh = LoopbackMesh(tmp_path / "mesh", demo_rates(routers, None, 1), Schedule(2, 2))
            stack.callback(mesh.close)
            for name in mesh.names:
                mesh.start(name)
            assert not with_caller(mesh.inventory, take_survey, 60).silent
            return mesh

        yield start


@pytest.fixture
def mesh(start_mesh):
    return start_mesh(6)


@pytest.fixture
def small_mesh(start_mesh):
    return start_mesh(4)
