"""`adopt`'s use of ssh, against a real sshd on loopback."""

import os
import shutil
import socket
import subprocess

import pytest

from meshkey.controller.adoption.inspection import inspect_router
from meshkey.controller.adoption.ssh import RouterError, Ssh, UnknownHostKey
from support.programs import eventually, run

SSHD = shutil.which("sshd", path="/usr/sbin")
pytestmark = pytest.mark.skipif(not SSHD or os.geteuid(), reason="needs sshd, and root")


def keygen(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text()


@pytest.fixture
def config(tmp_path):
    """Of a client that knows the server as `roof`, with its host key."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "known").write_text(f"roof {keygen(tmp_path / 'host')}")
    keygen(tmp_path / "user")
    (tmp_path / "config").write_text(
        f"Host *\nHostName 127.0.0.1\nPort {port}\nHostKeyAlias roof\nLogLevel ERROR\n"
        f"IdentityFile {tmp_path}/user\nIdentitiesOnly yes\nUserKnownHostsFile {tmp_path}/known\n"
    )
    options = [f"ListenAddress 127.0.0.1:{port}", f"HostKey {tmp_path}/host", "PidFile none"]
    options += [f"AuthorizedKeysFile {tmp_path}/user.pub", "StrictModes no", "UsePAM yes"]
    os.makedirs("/run/sshd", exist_ok=True)  # noqa: PTH103
    with subprocess.Popen([SSHD, "-D", "-f", "/dev/null", *(f"-o{o}" for o in options)]) as sshd:
        eventually(lambda: not socket.socket().connect_ex(("127.0.0.1", port)))
        yield tmp_path / "config"
        sshd.terminate()


def test_arguments_and_input_arrive_as_they_are(config):
    words, data = ["a b", "$(echo x)", "'\"\\", "", "é;*"], os.urandom(1 << 20)
    said = Ssh(config, print, "not for root").run(
        "roof", "printf '%s\\n' \"$@\"; cat", *words, stdin=data, seconds=60
    )
    assert said == "".join(f"{each}\n" for each in words).encode() + data


def test_no_host_key_is_accepted_silently(config):
    known, warnings = config.with_name("known"), []
    ssh = Ssh(config, warnings.append)
    known.write_text(f"roof {keygen(config.with_name('other'))}")
    with pytest.raises(RouterError, match="its host key has changed"):
        ssh.run("roof", "true", seconds=60)
    known.write_text("")
    with pytest.raises(UnknownHostKey):
        ssh.run("roof", "true", seconds=60)
    assert known.read_text() == ""
    config.write_text(config.read_text() + "StrictHostKeyChecking accept-new\n")
    ssh.run("roof", "true", seconds=60)
    assert "roof: ssh says: Permanently added 'roof'" in warnings[-1]


@pytest.mark.parametrize(
    ("script", "seconds", "cause"),
    [
        ("printf 'no\\033[2J\\n' >&2; exit 3", 60, r"^no \[2J$"),
        ("yes", 60, "printed more than 8 MiB"),
        ("while echo; do sleep 0.2; done", 1, "did not finish in 1 s"),
    ],
)
def test_a_router_cannot_write_on_the_terminal_or_hold_adopt_up(config, script, seconds, cause):
    with pytest.raises(RouterError, match=cause):
        Ssh(config, print).run("roof", script, seconds=seconds)


def test_it_sees_the_machine(config):
    inspection = inspect_router(Ssh(config, print), "roof")
    assert inspection.word("machine") == os.uname().machine
    assert inspection.text("connection").split()[2] == "127.0.0.1"


def test_a_host_that_cannot_be_used_is_named_and_nothing_changes(config, tmp_path):
    inventory = ("--dir", tmp_path / "inventory")
    run("meshkey", *inventory, "init")
    before = (tmp_path / "inventory/controller.json").read_bytes()
    said = run("meshkey", *inventory, "adopt", "nobody-here@roof", "--ssh-config", config, code=1)
    assert "cannot take part: ssh cannot log in unasked" in said.stdout
    assert (tmp_path / "inventory/controller.json").read_bytes() == before
