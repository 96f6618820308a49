"""`meshkeyd`, the daemon that runs on every router.

Start at `daemon.py`. It gives the protocol's `Router` a clock, a disk (`state.py`), brokers and a
relay (`relay.py`), and hands each key to the `backends/`. `cli.py` has the commands and `config.py`
the config. `radio/` reads link rates, `broker/` runs the broker, `cutover/` moves the links onto
the key, and `check/` diagnoses the router.
"""

VERSION = "0.2.0"
