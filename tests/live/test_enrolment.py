from meshkey.agent.config import load_config, load_credentials
from support.programs import run


def test_enrolling_from_a_request_leaves_the_key_on_the_router(tmp_path):
    controller_dir, router, out = (
        ("--dir", tmp_path / "controller_dir"),
        tmp_path / "router",
        tmp_path / "out",
    )
    (tmp_path / "password").write_text("the old password\n")
    run("meshkey", *controller_dir, "init", "--bootstrap-key-file", tmp_path / "password")
    request = tmp_path / "roof.csr"
    request.write_text(run("meshkeyd", "request", "roof", "--config", router / "x.toml").stdout)
    wrong = run(
        "meshkey", *controller_dir, "enroll", "mast", "--request", request, "--out", out, code=2
    )
    assert "asks for the name 'roof'" in wrong.stderr
    run("meshkey", *controller_dir, "enroll", "roof", "--request", request, "--out", out)
    assert not (out / "router.key").exists()
    for file in list(out.iterdir()):
        file.rename(router / file.name)
    assert load_credentials(router)[0].name == "roof"
    assert load_config(router / "meshkeyd.toml").broker.port == 1883
    assert (router / "bootstrap.key").read_text() == "the old password\n"


def test_nothing_is_overwritten_and_names_stay_names(tmp_path):
    controller_dir, out = ("--dir", tmp_path / "controller_dir"), ("--out", tmp_path / "out")
    assert "meshkey init" in run("meshkey", *controller_dir, "enroll", "roof", *out, code=2).stderr
    run("meshkey", *controller_dir, "init")
    run("meshkey", *controller_dir, "enroll", "roof", *out)
    for words, cause in [
        (["init"], "already holds a network"),
        (["enroll", "roof", *out], "already enrolled"),
        (["enroll", "mast", *out], "exists"),
        (["enroll", "a/#", *out], "cannot name a router"),
        (["enroll", "mast", "--host", "a b", *out], "not a host name"),
        (["enroll", "mast", "--host", "10.0.0.1:1883", *out], "--port"),
    ]:
        assert cause in run("meshkey", *controller_dir, *words, code=2).stderr
