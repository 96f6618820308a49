import json
import os
import signal
import subprocess

import pytest

from support.programs import BIN, eventually, meshkey_json, metric


@pytest.mark.parametrize("broker", ["embedded"], indirect=True)
@pytest.mark.parametrize("stay", [True, False])
def test_the_demo_leaves_no_process_behind(tmp_path, broker, stay):
    links = tmp_path / "links.csv"
    links.write_text("source,target,rate_mbps\n" + "".join(f"n{i},n{i + 1},54\n" for i in range(5)))
    folder = tmp_path / "demo"
    command = [BIN / "meshkey", "demo", "--topology", links, "--dir", folder] + ["--stay"] * stay
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as demo:
        try:
            if stay:
                eventually((folder / "demo.json").exists, 120)
                routers = json.loads((folder / "demo.json").read_text())["routers"]
                assert [each["name"] for each in routers] == [f"n{i}" for i in range(6)]
                eventually(lambda: metric(routers[0]["metrics_url"], "meshkey_session"))
                assert (
                    meshkey_json("--dir", folder, "status", "--fail-on", "never")["threshold"] == 3
                )
                demo.send_signal(signal.SIGINT)
            output = demo.communicate()[0].decode()
        finally:
            demo.terminate()
    assert demo.returncode == 0, output
    assert ("Every claim held" in output) != stay
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)
