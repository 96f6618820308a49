"""What systemd-analyze makes of the units. tests/vm/test_systemd.py runs them."""

import subprocess
from pathlib import Path

import pytest

from support.programs import BIN

UNITS = Path(__file__).parents[2] / "systemd"
SERVICES = sorted(each.name for each in UNITS.glob("*.service"))


def test_verify_finds_nothing():
    """It looks for the programs where systemd would, so they are put there, for it alone."""
    script = 'mount --bind "$0" /usr/local/bin && systemd-analyze verify "$@"'
    units = [*UNITS.glob("*.service"), *UNITS.glob("*.timer")]
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, BIN, *units]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.parametrize("service", SERVICES)
def test_the_exposure_is_at_most_2_5_and_for_the_keeper_3(service):
    threshold = f"--threshold={30 if service == 'meshkey-links.service' else 25}"
    command = ["systemd-analyze", "security", "--offline=true", threshold, UNITS / service]
    subprocess.run(command, check=True)
