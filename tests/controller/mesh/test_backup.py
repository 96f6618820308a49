import itertools
import json
import os
import pty
import select
import signal
import termios
import textwrap
import uuid
from pathlib import Path

import pytest

from meshkey.controller.cli.restore import _unechoed
from meshkey.controller.mesh import backup
from meshkey.controller.mesh.backup_parts import Part
from meshkey.controller.mesh.inventory import Inventory
from meshkey.host.errors import InputError
from meshkey.protocol.wire.manifest import Schedule
from support.programs import meshkey_json, on_a_terminal, run


@pytest.fixture
def inventory(tmp_path):
    (tmp_path / "inventory").mkdir()
    return Inventory.create(tmp_path / "inventory", Schedule(60, 4), b"old password")


def back_up(inventory, name="backup"):
    path = inventory.folder.parent / name
    backup.back_up(inventory, files := backup.plan_backup(path, 5, 3))
    return path, files.parts


def open_backup(path, parts):
    opening = backup.Opening(path)
    opening.add_files(parts)
    if (files := opening.try_to_open()) is None:
        raise opening.failure()
    return files


def test_any_three_of_five_parts_open_it_and_two_do_not(inventory):
    path, parts = back_up(inventory)
    key = (inventory.folder / "operator.key").read_bytes()
    for chosen in itertools.combinations(parts, 3):
        assert open_backup(path, chosen)["operator.key"] == key
    with pytest.raises(InputError, match="needs 3 different parts, and got 2"):
        open_backup(path, [*parts[:2], parts[0]])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"needed": 2}))
    with pytest.raises(InputError, match="do not open it"):
        open_backup(path, parts[:2])


def test_a_part_may_be_typed_back_in_and_a_wrong_one_is_named(inventory):
    (path, parts), (_, others) = back_up(inventory), back_up(inventory, "other")
    line = parts[0].read_text()
    parts[0].write_text(line.upper().replace(" ", "  ") + "\r\n", "utf-16")
    assert open_backup(path, parts[:3])
    parts[0].write_text(line.replace(" 1 ", " 2 "))
    for wrong, cause in [(parts[0], "wrong digit"), (others[0], "another"), (path, "not a part")]:
        with pytest.raises(InputError, match=f"{wrong.name} .*{cause}"):
            open_backup(path, [wrong, *parts[1:3]])
    path.write_bytes(path.read_bytes()[:99])
    with pytest.raises(InputError, match="cut off"):
        open_backup(path, parts[1:])


def forge(path):
    """A part whose checksum is right, and whose share is not."""
    _, backup_id, number, *_ = path.read_text().split()
    path.write_text(Part(backup_id, int(number), os.urandom(16)).line())


@pytest.mark.parametrize("bad", [(0,), (1, 2), (0, 4), (4,)])
@pytest.mark.parametrize("spoil", [forge, Path.unlink, lambda path: path.write_text("Dear Sir")])
def test_with_parts_to_spare_the_bad_ones_are_named(inventory, command, tmp_path, bad, spoil):
    path, parts = back_up(inventory)
    for each in bad:
        spoil(parts[each])
    done = command("--dir", tmp_path / "new", "restore", path, *parts)
    assert [each.name in done.stderr for each in parts] == [at in bad for at in range(5)]
    assert Inventory(tmp_path / "new").root.network == inventory.root.network


def test_a_part_on_the_command_line_is_not_repeated(inventory, command, tmp_path):
    path, parts = back_up(inventory)
    line = parts[0].read_text().strip()
    grouped = textwrap.wrap(line.split()[3].replace("0", "o"), 4)
    for words in [line], line.split(), grouped, ["-".join(grouped)], [f"{line}\nhttps://x/"]:
        done = command("--dir", tmp_path / "new", "restore", path, *words, *parts[1:], code=2)
        assert "type it when asked" in done.stderr
        assert line.split()[3] not in done.output


def test_a_word_that_names_no_file_stays_out_of_the_log(inventory, command, tmp_path):
    path, parts = back_up(inventory)
    command(
        "--dir",
        tmp_path / "new",
        "restore",
        path,
        "0123x4567//",
        f"/media/{uuid.UUID(int=1)}/part",
        *parts,
    )
    logged = command("--dir", tmp_path / "new", "log").stdout
    assert ("0123x4567" in logged, "restore" in logged) == (False, True)


def test_a_file_full_of_false_parts_drowns_no_true_ones(inventory):
    path, parts = back_up(inventory)
    backup_id = parts[0].read_text().split()[1]
    false = (Part(backup_id, 1 + at % 255, os.urandom(16)).line() for at in range(1000))
    parts[0].write_text("\n".join(false))
    opening = backup.Opening(path)
    opening.add_files(parts[:4])
    assert opening.try_to_open()
    assert opening.faults == [f"part 1 in {parts[0]} disagrees with those that open the backup"]


def test_a_search_that_is_given_up_says_so(inventory, monkeypatch):
    monkeypatch.setattr(backup, "SEARCH_SECONDS", -1)
    with pytest.raises(InputError, match="give fewer at once"):
        open_backup(*back_up(inventory))


def test_a_terminal_is_asked_for_the_missing_parts(inventory, tmp_path):
    path, parts = back_up(inventory)
    first, second, third = (each.read_text() for each in parts[:3])
    words = ["--dir", tmp_path / "new", "restore", path, parts[0]]
    dialogue = [
        ("2 more needed", second.replace(" 2 ", " 3 ")),
        ("wrong digit", first),
        ("there already", second[:40] + "\n"),
        ("go on", second[40:]),
        ("1 more needed", f"> {third[:30]}\n\n> {third[30:]}"),
    ]
    code, shown = on_a_terminal(words, *dialogue)
    assert code == 0
    assert [each for each in (first, second, third) if each.split()[3][-8:] in shown] == []
    assert Inventory(tmp_path / "new").root.network == inventory.root.network
    pasted = second.replace(" 2 ", " 4 ") + third
    code, shown = on_a_terminal(words, ("2 more needed", pasted), ("1 more needed", "\x04"))
    assert "what came before part 3 is a part with a wrong digit" in shown
    code, shown = on_a_terminal(words, ("2 more needed", "\x04"))
    assert (code, "needs 3 different parts, and got 1" in shown) == (2, True)


def test_the_rest_of_a_slow_paste_is_neither_shown_nor_left_to_the_shell(monkeypatch):
    ours, theirs = pty.openpty()
    lines = [b"first\n", b"second\n"]

    def paste_on(*watched):
        """One more line arrives whenever the program waits for one."""
        if lines:
            os.write(ours, lines.pop())
        return real(*watched)

    real = select.select
    with os.fdopen(theirs) as terminal:
        monkeypatch.setattr("sys.stdin", terminal)
        monkeypatch.setattr(select, "select", paste_on)
        usual = termios.tcgetattr(terminal)
        with _unechoed():
            termios.tcsetattr(terminal, termios.TCSANOW, usual)  # as the shell does at Ctrl-Z
            signal.raise_signal(signal.SIGCONT)
        assert (lines, termios.tcgetattr(terminal)) == ([], usual)
        assert not real([ours, theirs], [], [], 0)[0]
    os.close(ours)


def test_the_commands_overwrite_nothing(inventory, tmp_path):
    path, new = tmp_path / "backup", ("--dir", tmp_path / "new")
    parts = meshkey_json("--dir", inventory.folder, "backup", path)["parts"]
    assert "exists" in run("meshkey", "--dir", inventory.folder, "backup", path, code=2).stderr
    assert not meshkey_json(*new, "restore", path, *parts[1:], "--dry-run")["changed"]
    assert not new[1].exists()
    assert meshkey_json(*new, "restore", path, *parts[1:])["changed"]
    assert not meshkey_json(*new, "restore", path, *parts[1:])["changed"]
    assert Inventory(new[1]).root.network == inventory.root.network
    assert Inventory(new[1]).state.restored
    run("meshkey", "--dir", tmp_path / "other", "init")
    refused = run("meshkey", "--dir", tmp_path / "other", "restore", path, *parts, code=2)
    assert "another network" in refused.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_leaves_the_state_to_the_folders_user_and_keeps_a_backup_to_itself(inventory):
    for folder in (inventory.folder, inventory.folder.parent):
        os.chown(folder, 1234, 1234)
    inventory.revoke(["thief"])
    path, parts = back_up(inventory)
    owners = [each.stat().st_uid for each in (inventory.folder / "controller.json", path, parts[0])]
    assert owners == [1234, 0, 0]
