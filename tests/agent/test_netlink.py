import subprocess
import sys

PROGRAM = """
import asyncio, sys
from meshkey.agent.radio.stations import dump_stations

asyncio.run(dump_stations(None))
import meshkey.agent.backends.macsec.link
print("pyroute2.netlink.nl80211" in sys.modules, "pyroute2.ndb" in sys.modules)
from pyroute2 import NDB
print(NDB.__module__)
"""


def test_only_the_parts_of_pyroute2_in_use_are_loaded_and_the_rest_still_works():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    assert output.split() == ["True", "False", "pyroute2.ndb.main"]
