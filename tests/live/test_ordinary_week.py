import json
import shutil
import subprocess

from support.browser import browser, click, drawn, is_ready, text_of
from support.programs import BIN, apply, eventually, meshkey_json, operate, run, status, stored


def is_healthy(mesh):
    return status(mesh)["health"] == "healthy"


def test_a_week_with_real_daemons(mesh, tmp_path):
    folder = ("--dir", mesh.inventory.folder)
    retired, moved, replaced = apply(mesh, "--cores", 3)["cores"]
    key = status(mesh)["service_key"]

    home = mesh.config(retired).parent
    assert operate(mesh, "routers", "retire", retired, "--timeout", 30)["erased"]
    assert not {"router.key", "router.crt"} & {each.name for each in home.iterdir()}
    assert stored(mesh, retired, "shares") == stored(mesh, retired, "sessions") == []

    assert operate(mesh, "routers", "set", moved, "--host", "localhost")["manifest_version"] == 4
    assert operate(mesh, "schedule", "--key-seconds", 3)["generation"] == 2
    eventually(lambda: is_healthy(mesh))
    assert status(mesh)["service_key"] == key
    due = meshkey_json(*folder, "schedule")["next_key_seconds"]
    assert round(due[2] - due[1], 3) == 3

    mesh.stop(replaced)
    home = mesh.config(replaced).parent
    (home / "router.key").unlink()
    request = tmp_path / "request"
    request.write_text(
        run("meshkeyd", "--config", mesh.config(replaced), "request", replaced).stdout
    )
    words = ["--request", request, "--out", tmp_path / "bundle"]
    assert operate(mesh, "routers", "replace", replaced, *words)["ceremony"] == "fresh"
    shutil.copytree(tmp_path / "bundle", home, dirs_exist_ok=True)
    mesh.start(replaced)
    eventually(lambda: is_healthy(mesh))
    assert stored(mesh, replaced, "shares") == []
    assert mesh.daemons[retired].wait(60) == 0

    states = {each["name"]: each["state"] for each in meshkey_json(*folder, "routers")["routers"]}
    assert states == dict.fromkeys(mesh.names, "active") | {retired: "retired"}
    entries = meshkey_json(*folder, "log")["entries"]
    assert [each["outcome"] for each in entries] == ["done"] * 5


def test_an_open_page_shows_a_core_die_and_the_log_has_what_watch_does(small_mesh):
    folder = ("--dir", small_mesh.inventory.folder)
    core = apply(small_mesh, "--cores", 3)["cores"][0]
    words = [
        "--web",
        0,
        "--interval",
        0.5,
        "--timeout",
        3,
        "--dead-seconds",
        8,
        "--metrics-port",
        0,
    ]
    command = [BIN / "meshkey", *map(str, [*folder, "watch", "--yes", *words])]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch, browser() as page:
        try:
            url = next(line for line in watch.stdout if "The map is at" in line).split()[-1]
            assert url.startswith("http://127.0.0.1:")
            page.get(url)
            eventually(lambda: is_ready(page) and text_of(page, "#health") == ["Healthy"])
            click(page, "#rows tr", core)
            where = drawn(page, "star")[core]
            small_mesh.stop(core)
            eventually(lambda: drawn(page, "x") == {core: where})
            assert core in text_of(page, "#advice")[0]
            assert "silent" in text_of(page, "#rows tr.chosen")[0]
            eventually(lambda: f"no longer cores {core}" in json.dumps(text_of(page, "#log")), 120)
        finally:
            watch.terminate()
        eventually(lambda: "does not answer" in text_of(page, "#age.stale, #health")[-1])
    assert meshkey_json(*folder, "log", "--last", 1)["entries"][0]["command"].startswith(
        "meshkey watch"
    )
