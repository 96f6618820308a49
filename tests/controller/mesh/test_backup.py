import itertools
import json
import os

import pytest

from meshkey.controller.mesh import backup
from meshkey.controller.mesh.inventory import Inventory
from meshkey.host.errors import InputError
from meshkey.protocol.wire.manifest import Schedule
from support.programs import meshkey_json, run


@pytest.fixture
def inventory(tmp_path):
    (tmp_path / "inventory").mkdir()
    return Inventory.create(tmp_path / "inventory", Schedule(60, 4), b"old password")


def back_up(inventory, name="backup"):
    path = inventory.folder.parent / name
    backup.back_up(inventory, files := backup.plan_backup(path, 5, 3))
    return path, files.parts


def test_any_three_of_five_parts_open_it_and_two_do_not(inventory):
    path, parts = back_up(inventory)
    key = (inventory.folder / "operator.key").read_bytes()
    for chosen in itertools.combinations(parts, 3):
        assert backup.open_backup(path, chosen)["operator.key"] == key
    with pytest.raises(InputError, match="needs 3 different parts, and got 2"):
        backup.open_backup(path, [*parts[:2], parts[0]])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"needed": 2}))
    with pytest.raises(InputError, match="do not open it"):
        backup.open_backup(path, parts[:2])


def test_a_part_may_be_typed_back_in_and_a_wrong_one_is_named(inventory):
    (path, parts), (_, others) = back_up(inventory), back_up(inventory, "other")
    line = parts[0].read_text()
    parts[0].write_text(line.upper().replace(" ", "  ") + "\r\n", "utf-16")
    assert backup.open_backup(path, parts[:3])
    parts[0].write_text(line.replace(" 1 ", " 2 "))
    for wrong, cause in [(parts[0], "wrong digit"), (others[0], "another"), (path, "not a part")]:
        with pytest.raises(InputError, match=f"{wrong.name} .*{cause}"):
            backup.open_backup(path, [wrong, *parts[1:3]])
    path.write_bytes(path.read_bytes()[:99])
    with pytest.raises(InputError, match="cut off"):
        backup.open_backup(path, parts[1:])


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
