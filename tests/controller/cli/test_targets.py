import json
import os
import stat

import pytest

from support.programs import meshkey_json, run


@pytest.fixture(scope="module")
def inventory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inventory")
    network = meshkey_json("--dir", folder, "init")["network"]
    for name, host in [("roof", "10.0.0.7"), ("mast", "fd00::8")]:
        run("meshkey", "--dir", folder, "enroll", name, "--host", host, "--out", folder / name)
    return folder, network


def test_each_router_is_a_target_with_its_name(inventory):
    folder, network = inventory
    assert meshkey_json("--dir", folder, "targets") == [
        {"targets": ["[fd00::8]:9718"], "labels": {"network": network, "router": "mast"}},
        {"targets": ["10.0.0.7:9718"], "labels": {"network": network, "router": "roof"}},
    ]


def test_the_file_is_replaced_and_readable_by_prometheus(inventory, tmp_path):
    out = tmp_path / "meshkey.json"
    out.write_text("old")
    run("meshkey", "--dir", inventory[0], "targets", "--port", 9000, "--out", out)
    assert json.loads(out.read_text())[1]["targets"] == ["10.0.0.7:9000"]
    assert stat.S_IMODE(out.stat().st_mode) == 0o644
    assert list(tmp_path.iterdir()) == [out]


def test_an_out_that_cannot_be_replaced_is_refused(inventory, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for out, cause in [(pipe, "not a regular file"), (tmp_path / "no/file", "there is no folder")]:
        assert (
            cause in run("meshkey", "--dir", inventory[0], "targets", "--out", out, code=2).stderr
        )
    assert pipe.is_fifo()
