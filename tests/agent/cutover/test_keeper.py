"""The keeper's loop on real files. tests/vm/test_takeover.py has what it does to a kernel."""

import os
import subprocess
import sys

import msgspec
import pytest

from meshkey.agent.cutover import babel, records
from meshkey.agent.cutover.keeper import ASK_PAUSES, ASK_SECONDS, Keeper
from meshkey.agent.cutover.records import Found, Kept, News, StagedLink, Staging
from meshkey.agent.cutover.tools import StepFailed
from meshkey.host.errors import InputError
from meshkey.protocol.stored import CutoverRecord
from meshkey.protocol.wire.cutover import Stage, Terms

TERMS = Terms(b"a" * 16, "boot", 1, Stage.KEYED, 10, 0, 100)


class RecordedLinks:
    def __init__(self):
        self.stage, self.stored, self.fault, self.peer_is_keyed = None, [], None, False

    def inspect(self, stage, earlier):
        if self.fault:
            raise StepFailed(self.fault)
        return {"wlan0": Found(master="bat0")}

    def look(self, found):
        return found

    def move(self, stage, found):
        self.stage = stage
        self.stored.append(records.load(records.KEPT_FILE, Kept))
        return True

    def keep_babel(self, stage):
        return True

    def peer_went_on(self, settled, found):
        return self.peer_is_keyed


class Rig:
    def __init__(self, folder):
        self.folder, self.links, self.now = folder, RecordedLinks(), 1.0
        self.start()

    def start(self, boot_id="boot"):
        staging = Staging((StagedLink("wlan0", "sae"),), state_dir=str(self.folder))
        self.keeper = Keeper(self.folder, staging, self.links, boot_id)

    def order(self, **fields):
        record = CutoverRecord(terms=TERMS, **fields)
        (self.folder / "cutover.json").write_bytes(msgspec.json.encode(record))

    def run_until(self, end):
        """The seconds that it spends keyed."""
        keyed = 0
        while self.now < end:
            self.now += 1
            self.keeper.turn(self.now)
            keyed += self.links.stage == Stage.KEYED
        return keyed

    @property
    def news(self):
        return records.load(records.NEWS_FILE, News)


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "KEPT_FILE", tmp_path / "kept.json")
    monkeypatch.setattr(records, "NEWS_FILE", tmp_path / "news.json")
    return Rig(tmp_path)


def test_the_way_back_is_stored_first_and_taken_by_a_keeper_that_has_restarted(rig):
    rig.order()
    rig.run_until(20)
    first = rig.links.stored[0]
    assert (first.progress.terms, first.found["wlan0"].master) == (TERMS, "bat0")
    assert rig.news.reached == Stage.KEYED
    (rig.folder / "cutover.json").unlink()
    rig.start()
    rig.run_until(100)
    assert rig.links.stage == rig.news.reached == Stage.OLD


def test_a_router_that_is_only_staged_is_left_alone(rig):
    rig.run_until(100)
    assert (rig.links.stage, rig.news.reached) == (None, Stage.OLD)


@pytest.mark.parametrize("cause", ["wlan0 is in no mesh", "cannot write"])
def test_no_trial_begins_without_a_way_back(rig, monkeypatch, cause):
    if cause == "cannot write":
        monkeypatch.setattr(records, "KEPT_FILE", rig.folder / "gone/kept.json")
    else:
        rig.links.fault = cause
    rig.order()
    assert rig.run_until(50) == 0
    assert cause in rig.news.problem and not rig.news.progress.on_trial


def test_it_goes_back_though_its_disk_has_failed_since(rig, monkeypatch):
    rig.order()
    rig.run_until(20)
    monkeypatch.setattr(records, "KEPT_FILE", rig.folder / "gone/kept.json")
    rig.run_until(100)
    assert rig.links.stage == Stage.OLD


def test_the_bootstrap_key_goes_once_the_links_are_confirmed_and_another_key_is_in_use(rig):
    (key := rig.folder / "bootstrap.key").touch()
    (keyed := rig.folder / "keyed").touch()
    rig.order()
    rig.run_until(20)
    keyed.unlink()
    rig.order(verdict=b"signed", outcome=Stage.KEYED)
    rig.run_until(200)
    assert key.exists() and rig.links.stage == Stage.KEYED
    keyed.touch()
    rig.run_until(201)
    assert not key.exists()


@pytest.mark.parametrize("peer_is_keyed", [False, True])
def test_in_doubt_it_follows_a_keyed_peer_a_few_times(rig, peer_is_keyed):
    rig.order()
    rig.run_until(100)
    rig.links.peer_is_keyed = peer_is_keyed
    assert rig.run_until(2 * sum(ASK_PAUSES)) == peer_is_keyed * len(ASK_PAUSES) * ASK_SECONDS
    assert rig.links.stage == Stage.OLD


def test_whatever_the_daemon_leaves_in_its_file_harms_nothing(rig):
    path = rig.folder / "cutover.json"
    for junk in (b"", b"\xff", b"[" * 60_000, b'{"terms": [1]}', b" " * 1_000_000):
        path.write_bytes(junk)
        rig.run_until(rig.now + 1)
    for make in (os.mkfifo, lambda path: path.symlink_to("/dev/zero"), os.mkdir):
        path.unlink()
        make(path)
        rig.run_until(rig.now + 1)
    assert (rig.links.stage, rig.news.problem) == (None, None)


def test_a_file_of_a_later_release_is_named(rig):
    records.KEPT_FILE.write_text('{"format": 2}')
    with pytest.raises(InputError, match="has format 2: upgrade meshkeyd"):
        rig.start()


def test_the_keeper_loads_no_cryptography():
    program = "import sys, meshkey.agent.cli, meshkey.agent.cutover.keeper; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"cryptography", "asyncio", "ssl"} & set(loaded)


def test_babeld_is_told_of_the_device_what_it_is_told_of_the_bare_interface():
    config = (
        "# interface wlan0 rxcost 1\ninterface wlan0 rxcost 300  # the roof\ninterface wlan01\n"
        'in if "wlan0" ip 10.9.0.0/16 deny\nin allow\n'
    )
    changed = babel.with_devices(config, ["out if wlan0 metric 5"], {"wlan0": "sec-wlan0"})
    assert changed.replace(babel.MARK, " +\n").splitlines() == [
        "interface sec-wlan0 type wireless +",
        "out if sec-wlan0 metric 5 +",
        "# interface wlan0 rxcost 1",
        "interface wlan0 rxcost 300  # the roof",
        "interface sec-wlan0 rxcost 300 +",
        "interface wlan01",
        'in if "wlan0" ip 10.9.0.0/16 deny',
        "in if sec-wlan0 ip 10.9.0.0/16 deny +",
        "in allow",
    ]
    assert babel.with_devices(changed, ["out if wlan0 metric 5"], {"wlan0": "sec-wlan0"}) == changed
    assert babel.with_devices(changed + "in deny\n", [], {}) == config + "in deny\n"
