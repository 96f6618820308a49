import shutil
import subprocess

from meshkey.controller.mesh.inventory import Inventory
from meshkey.crypto.identity import delegate_names
from support.programs import BIN, both_brokers, eventually, meshkey_json, run


@both_brokers
def test_a_box_tends_the_mesh_until_it_is_revoked(small_mesh, tmp_path):
    (secret := tmp_path / "secret").write_text("a passphrase")
    look = ("--dir", small_mesh.inventory.folder)
    root, box = (*look, "--passphrase-file", secret), ("--dir", tmp_path / "box")
    run("meshkey", *look, "passphrase", "--new-passphrase-file", secret)
    cores = meshkey_json(*root, "apply", "--cores", 3, "--yes")["cores"]
    (spare,) = set(small_mesh.names) - set(cores)

    def is_healthy(folder):
        return meshkey_json(*folder, "status", "--fail-on", "never")["health"] == "healthy"

    (request := tmp_path / "request").write_text(
        run("meshkey", *box, "delegate", "box", "--make-request").stdout
    )
    words = ["--can", "tend", "--request", request, "--out", tmp_path / "out", "--yes"]
    run("meshkey", *root, "delegate", "box", *words)
    assert "delegate.key" not in {each.name for each in (tmp_path / "out").iterdir()}
    shutil.copytree(tmp_path / "out", tmp_path / "box", dirs_exist_ok=True)
    for words in (["enroll", "x"], ["revoke", spare, "--yes"], ["schedule", "--key-seconds", 9]):
        assert "This takes the root key" in run("meshkey", *box, *words, code=1).stderr

    watching = [
        BIN / "meshkey",
        *map(str, box),
        "watch",
        "--yes",
        "--interval",
        "1",
        "--metrics-port",
        "0",
    ]
    with subprocess.Popen(watching, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as watch:
        try:  # Commands of one delegate run side by side.
            moved = sorted([*cores[1:], spare])
            run("meshkey", *box, "apply", "--place", ",".join(moved), "--yes", "--timeout", 20)
            eventually(lambda: is_healthy(box) and is_healthy(look))
        finally:
            watch.terminate()
        assert b"root key" not in watch.stderr.read()
    listed = meshkey_json(*look, "routers", "--role", "core")["routers"]
    assert [each["name"] for each in listed] == moved
    assert meshkey_json(*look, "log")["entries"][-1]["who"] == "delegate box"

    done = meshkey_json(*root, "revoke", "box", "--yes", "--timeout", 20)
    assert (done["cores"], done["ceremony"]) == (cores, "fresh")
    eventually(lambda: is_healthy(look))
    assert (
        "may be revoked" in run("meshkey", *box, "refresh", "--yes", "--timeout", 1, code=1).stderr
    )
    name = delegate_names(Inventory(tmp_path / "box").keys.delegate.public_key)[0]
    acl = small_mesh.config(spare).parent / "state/mosquitto.acl"
    assert f"user {name}\ntopic deny #" in acl.read_text()
