import asyncio

import pytest

from meshkey.agent.backends import CommandBackend
from meshkey.agent.backends.context import BackendError
from meshkey.protocol.keyring import Key
from meshkey.protocol.wire.manifest import Position

KEY = Key(Position(1, 1, 0), bytes(range(32)))


def install(script, timeout=30):
    asyncio.run(CommandBackend(("sh", "-c", script), timeout).install(KEY))


def test_the_command_gets_the_key_on_stdin(tmp_path):
    install(f"cat > '{tmp_path}/key'")
    assert (tmp_path / "key").read_text() == bytes(range(32)).hex() + "\n"


def test_a_failing_command_is_reported_without_its_output(capfd):
    with pytest.raises(BackendError, match=r"^sh exited with 3$"):
        install("tee /dev/stderr; exit 3")
    assert capfd.readouterr() == ("", "")


def test_a_command_that_hangs_is_ended():
    with pytest.raises(BackendError, match="did not finish"):
        install("sleep 600", timeout=0.2)
