import json
import os
import subprocess
from pathlib import Path

import pytest

from meshkey.controller.mesh import keys
from meshkey.controller.mesh.inventory import Inventory
from meshkey.crypto.passphrase import BLOCK_SIZE, COST
from support.programs import on_a_terminal

SECRET = "pässphrase of four words"


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    """Each run forgets the passphrase, as a new process would."""
    monkeypatch.chdir(tmp_path)
    for name, text in {"right": SECRET, "wrong": "another", "empty": ""}.items():
        (tmp_path / name).write_text(text + "\n")

    def run(words, **how):
        keys._opened.clear()
        return command("--dir", "c", *words.split(), **how)

    run("init --new-passphrase-file right")
    return run


def key_file():
    return Path("c/operator.key").read_bytes()


def test_openssl_reads_the_key_as_pkcs8_with_scrypt(run):
    parsed = subprocess.check_output(["openssl", "asn1parse", "-in", "c/operator.key"], text=True)
    assert all(each in parsed for each in (":PBES2", ":scrypt", ":aes-256-cbc"))
    assert 128 * COST * BLOCK_SIZE == 30 << 20
    words = ["openssl", "pkey", "-in", "c/operator.key", "-passin", "file:right", "-pubout"]
    certificate = ["openssl", "x509", "-in", "c/root.crt", "-pubkey", "-noout"]
    assert subprocess.check_output(words) == subprocess.check_output(certificate)


def test_signing_needs_it_and_looking_does_not(run):
    assert "--passphrase-file" in run("enroll roof", code=2).stderr
    assert "not the passphrase" in run("--passphrase-file wrong enroll roof", code=2).stderr
    assert not Path("roof").exists()
    run("--passphrase-file right enroll roof --host 127.0.0.1 --port 1")
    for words in ("routers", "log", "targets", "status --timeout 0.1 --fail-on never", "mark"):
        assert SECRET not in run(words).output
    assert "none of the 1" in run("survey --timeout 0.1", code=1).stderr
    assert not any(SECRET.encode() in each.read_bytes() for each in Path("c").iterdir())


def test_it_is_changed_and_removed_and_a_mistake_loses_nothing(run):
    before = key_file()
    run("--passphrase-file wrong passphrase --new-passphrase-file wrong", code=2)
    run("--passphrase-file right passphrase --new-passphrase-file empty", code=2)
    run("--passphrase-file right passphrase", code=2)
    assert key_file() == before
    run("--passphrase-file right passphrase --new-passphrase-file wrong")
    run("--passphrase-file right enroll roof", code=2)
    run("--passphrase-file wrong passphrase --remove")
    run("enroll roof")
    did = [each["did"][-1] for each in json.loads(run("log --json").stdout)["entries"][1:3]]
    assert did == [f"{verb} the passphrase of the root key." for verb in ("Changed", "Removed")]


def test_a_crash_while_it_is_changed_leaves_the_old_one(run, monkeypatch):
    def crash(*_):
        raise OSError(5, "Input/output error")

    before = key_file()
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(
            Path,
            "replace",
            lambda draft, to: crash() if "operator" in to.name else draft.rename(to),
        )
        run("--passphrase-file right passphrase --new-passphrase-file wrong")
    assert key_file() == before
    run("--passphrase-file right enroll roof")


@pytest.mark.parametrize(
    "saved",
    [
        SECRET.encode(),
        f"\ufeff{SECRET}\r\n".encode(),
        SECRET.replace("ä", "a\u0308").encode("utf-16"),
    ],
)
def test_a_descriptor_gives_it_however_it_was_saved(run, saved):
    read, write = os.pipe()
    os.write(write, saved)
    os.close(write)
    run(f"--passphrase-fd {read} backup b")
    os.close(read)


def test_a_backups_parts_recover_from_a_forgotten_one(run, command):
    run("--passphrase-file right backup b")
    run("--passphrase-file right enroll roof")
    run("restore b b.part1 b.part3")
    run("enroll mast")
    assert len(Inventory(Path("c")).peers) == 2
    command("--dir", "elsewhere", "restore", "b", "b.part1", "b.part2")
    command("--dir", "elsewhere", "passphrase", "--new-passphrase-file", "right")
    assert [each.name for each in Inventory(Path("elsewhere")).state.former.values()] == [
        "own-look"
    ]


def test_a_terminal_is_asked_once_and_shows_nothing(tmp_path):
    def typed(words, *answers):
        said = [(": ", answer + "\n") for answer in answers]
        code, shown = on_a_terminal(["--dir", tmp_path / "c", *words], *said)
        assert code == 0 and SECRET not in shown, shown
        return shown

    typed(["init"], SECRET, SECRET)
    shown = typed(["backup", tmp_path / "b"], "a slip", SECRET)
    assert (shown.count("The passphrase of"), shown.count("That was wrong")) == (1, 1)
