"""`meshkey routers`, `schedule`, `log` and `completion`, as far as they need no router."""

import json
import subprocess

import pytest

from meshkey.agent.config import load_credentials
from meshkey.controller.mesh.inventory import Inventory
from support.programs import BIN


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, **how):
        return command("--dir", tmp_path / "c", *words, **how)

    run("init")
    for number, name in enumerate(("roof", "mast", "barn"), 1):
        run("enroll", name, "--host", f"127.0.0.{number}", "--port", 1)
    return run


def rows(run, *words):
    return {
        each["name"]: each
        for each in json.loads(run("routers", *words, "--json").stdout)["routers"]
    }


def log(run, *words):
    return json.loads(run("log", *words, "--json").stdout)["entries"]


def test_the_list_and_its_filters(run):
    run("mark", "barn", "--site", "[red]farm", "--no-core")
    expected = {
        "host": "127.0.0.1",
        "port": 1,
        "role": "generic",
        "state": "new",
        "last_seen": None,
    }
    assert rows(run)["roof"].items() >= expected.items()
    assert list(rows(run, "--match", "*a*")) == ["barn", "mast"]
    assert list(rows(run, "--match", "127.0.0.2")) == ["mast"]
    assert list(rows(run, "--site", "[red]farm", "--state", "new")) == ["barn"]
    assert rows(run, "--role", "core") == {}
    assert "127.0.0.3:1  never      no-core, site [red]farm\n" in run("routers").stdout


def test_an_address_and_a_position_are_set(run):
    run("routers", "set", "roof", "--host", "::1", "--port", 2, "--dry-run")
    assert rows(run)["roof"]["port"] == 1
    run("routers", "set", "roof", "--host", "::1", "--position", "50.5, −6")
    roof = rows(run)["roof"]
    assert (roof["host"], roof["port"], roof["position"]) == ("::1", 1, {"lat": 50.5, "lon": -6})
    run("routers", "set", "roof", "--position", "")
    assert rows(run)["roof"]["position"] is None


def test_positions_come_from_a_map_by_name_label_or_address(run, saved):
    def node(name, lat, **more):
        return {"id": name, "properties": {"lat": lat, "lon": 6}, **more}

    nodes = [node("roof", 50), node("x", 51, label="mast"), node("127.0.0.3", 52), node("y", 53)]
    links = [{"source": "roof", "target": each["id"], "cost": 1} for each in nodes[1:]]
    run(
        "routers",
        "set",
        "--positions",
        saved({"type": "NetworkGraph", "nodes": nodes, "links": links}),
    )
    found = {name: each["position"]["lat"] for name, each in rows(run).items()}
    assert found == {"roof": 50, "mast": 51, "barn": 52}


def test_a_key_and_the_schedule_can_change_before_there_is_a_service(run, tmp_path):
    run("routers", "replace", "roof", "--out", "new", "--yes")
    identity, _ = load_credentials(tmp_path / "new")
    assert Inventory(tmp_path / "c").core("roof").public_key == identity.public_key
    run("schedule", "--key-seconds", "2h")
    shown = json.loads(run("schedule", "--json").stdout)
    assert (shown["key_seconds"], shown["session_seconds"]) == (7200, 28800)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("routers set rof --port 9", "did you mean roof?"),
        ("routers set roof --host 127.0.0.2", "mast has the address"),
        ("routers set roof --host 127.0.0.2:80", "a port goes in --port"),
        ("routers set roof --position 91,0", "a latitude is from"),
        ("routers set roof --position nan,0", "write it like"),
        ("routers set roof", "give NAME with"),
        ("routers replace nobody --yes", "no router named 'nobody'"),
        ("routers replace roof --yes", "give another --out"),
        ("routers replace roof --out mast --yes", "holds another bundle"),
        ("routers replace roof --request roof/router.crt --out x", "not a certificate request"),
        ("routers retire nobody --yes", "no router named 'nobody'"),
        ("routers --json set roof --port 9", "give the options after"),
        ("schedule --key-seconds 0", "0.1<=x"),
        ("schedule --key-seconds nan", "nan"),
        ("schedule --keys-per-session 0", "1<=x"),
        ("log --since yesterday", "neither a date"),
        ("log --router nobody", "no router named"),
        ("watch --web http", "write it like"),
        ("status --html nowhere/map.html", "there is no folder"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(run, tmp_path, words, cause):
    def files():
        return {each: each.read_bytes() for each in tmp_path.rglob("*") if each.is_file()}

    before = files()
    said = run(*words.split(), code=2).stderr
    assert cause in said and said.count("Error") == 1
    assert files() == before


def test_a_no_changes_nothing(run, tmp_path):
    before = rows(run), log(run)
    run("routers", "replace", "roof", "--out", "new", stdin="n\n", code=1)
    assert (rows(run), log(run)) == before
    assert not (tmp_path / "new").exists()


def test_the_log_says_who_did_what_and_how_it_ended(run, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "alice\x1b[2J")
    run("routers", "set", "mast", "--port", 2)
    for _ in range(2):
        run("apply", "--yes", "--timeout", 0.1, code=1)
    *_, moved, failed = log(run)
    assert moved["who"].startswith("alice [2J@")
    assert moved["command"] == "meshkey routers set mast --port 2"
    assert moved["did"] == ["Moved mast from 127.0.0.2 port 1 to 127.0.0.2 port 2."]
    assert (failed["outcome"], "3 silent" in failed["error"]) == ("failed", True)
    assert [each["outcome"] for each in log(run, "--router", "mast")] == ["done", "done"]
    assert len(log(run, "--since", "1h")) == len(log(run, "--since", "2020-01-01")) == 6
    assert log(run, "--since", "2999-01-01") == []
    assert "    Enrolled barn.\n" in run("log").stdout


def test_the_backup_holds_the_log_and_status_knows_its_age(run, command, tmp_path):
    def notes():
        return json.loads(run("status", "--json", "--timeout", 0.1, code=1).stdout)["notes"]

    assert "no record of a backup" in notes()[0]
    run("backup", "b")
    assert notes() == []
    run("mark", "roof", "--no-core")
    assert "lacks later changes to the routers" in notes()[0]
    command("--dir", tmp_path / "r", "restore", "b", "b.part1", "b.part2")
    restored = json.loads(command("--dir", tmp_path / "r", "log", "--json").stdout)["entries"]
    assert restored[:-1] == log(run)[:4]
    run("backup", "b2")
    assert notes() == []


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("ro", ["routers"]),
        ("routers re", ["replace", "retire"]),
        ("--dir c routers retire ''", ["barn", "mast", "roof"]),
        ("--dir c revoke m", ["mast"]),
        ("--dir nowhere revoke m", []),
    ],
)
def test_bash_completes_commands_and_routers(run, typed, offered):
    script = (
        f'PATH={BIN}:$PATH; eval "$(meshkey completion bash)"; COMP_WORDS=(meshkey {typed}); '
        'COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _meshkey_completion meshkey; echo "${COMPREPLY[@]}"'
    )
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (offered, "")
