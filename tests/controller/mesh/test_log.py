import random

import pytest

from meshkey.controller.mesh import log
from support.world import keyed_world


def record(folder, did):
    recorder = log.Recorder(folder, "meshkey test", pytest.fail)
    recorder.note(did)
    recorder.end()


def test_a_crash_at_any_byte_loses_only_that_line(tmp_path):
    for did in ("first", "second"):
        record(tmp_path, did)
    whole = (tmp_path / log.LOG_FILE).read_bytes()
    for end in range(len(whole) // 2, len(whole), 3):
        (tmp_path / log.LOG_FILE).write_bytes(whole[:end])
        record(tmp_path, "third")
        entries = log.read_log(tmp_path)
        assert (tmp_path / log.LOG_FILE).read_bytes().startswith(whole[:end])
        assert [(e.did, e.outcome) for e in (entries[0], entries[-1])] == [
            (["first"], "done"),
            (["third"], "done"),
        ]


def test_noise_is_passed_over(tmp_path):
    noise = random.Random(1).randbytes(5000) + b'\n{"id":"a","time":1e99}\n' + b"[" * 9000
    (tmp_path / log.LOG_FILE).write_bytes(noise)
    record(tmp_path, "after")
    assert [each.did for each in log.read_log(tmp_path)] == [["after"]]


def test_it_has_a_bound_and_keeps_the_newest(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "MAX_LOG_BYTES", 2000)
    for number in range(100):
        record(tmp_path, str(number))
    assert sum(each.stat().st_size for each in tmp_path.iterdir()) < 4400
    kept = [int(did) for each in log.read_log(tmp_path) for did in each.did]
    assert kept == list(range(kept[0], 100)) and len(kept) > 8


def test_a_command_that_is_killed_shows_how_far_it_got(tmp_path):
    world = keyed_world(tmp_path, cores="abcde")
    inventory = world.inventory
    never_ended = log.recording(inventory, "meshkey revoke a", pytest.fail)
    never_ended.__enter__()
    inventory.revoke(["a"])
    (entry,) = log.read_log(tmp_path, router="a")
    assert (entry.outcome, entry.did) == ("unfinished", ["Set out to revoke a."])


def test_a_log_that_cannot_be_written_holds_up_no_change(tmp_path):
    world, warnings = keyed_world(tmp_path), []
    (tmp_path / log.LOG_FILE).mkdir()
    with log.recording(inventory := world.inventory, "meshkey revoke h", warnings.append):
        inventory.revoke(["h"])
    assert "h" in world.inventory.state.revoked
    assert "not in the log" in warnings[0]
