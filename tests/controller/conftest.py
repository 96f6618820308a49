import json

import pytest
from click.testing import CliRunner

from meshkey.controller.cli import meshkey


@pytest.fixture
def command():
    """Runs `meshkey` in this process, which spares each test a second of imports."""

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
