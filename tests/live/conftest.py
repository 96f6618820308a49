import os
import shutil

import pytest

from meshkey.controller.demo.loopback import LoopbackMesh, demo_rates
from meshkey.controller.mesh.calls import with_caller
from meshkey.controller.mesh.survey import take_survey
from meshkey.protocol.manifest import Schedule


@pytest.fixture
def broker(request, monkeypatch):
    """Puts the broker that the test names, or else the best there is, in meshkeyd's way."""
    wanted = getattr(request, "param", None)
    path = "" if wanted == "embedded" else os.environ["PATH"] + ":/usr/sbin"
    monkeypatch.setenv("PATH", path)
    if wanted == "mosquitto" and not shutil.which("mosquitto"):
        pytest.skip("needs mosquitto")


@pytest.fixture
def mesh(tmp_path, broker):
    """Six running routers, with no manifest yet."""
    mesh = LoopbackMesh(tmp_path / "mesh", demo_rates(6, None, 5), Schedule(2, 2))
    try:
        for name in mesh.names:
            mesh.start(name)
        assert not with_caller(mesh.office, take_survey, 60).silent
        yield mesh
    finally:
        mesh.close()
