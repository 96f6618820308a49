import json

import pytest
from click.testing import CliRunner

from meshkey.controller.cli import meshkey
from meshkey.controller.cli import plan as plan_module


@pytest.fixture
def command(monkeypatch):
    """Runs `meshkey` in this process, which spares each test a second of imports."""
    monkeypatch.setattr(plan_module.signal, "signal", lambda *_: None)  # pytest keeps its Ctrl-C

    def run(*words, stdin=None, code=0):
        done = CliRunner().invoke(meshkey, list(map(str, words)), stdin, catch_exceptions=False)
        assert done.exit_code == code, done.output
        return done

    return run


@pytest.fixture
def plan(command):
    return lambda *words, **how: json.loads(command("plan", *words, "--json", **how).stdout)


@pytest.fixture
def saved(tmp_path):
    """A file of text, bytes or JSON, whose name says nothing of its format."""

    def save(content, name="map"):
        if isinstance(content, dict):
            content = json.dumps(content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
