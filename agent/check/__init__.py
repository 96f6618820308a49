"""`meshkeyd check`: what is wrong with this router, and what to do. It changes nothing.

Start at `diagnosis.py`, which goes through the areas. `findings.py` lists every fault with its
advice. `state.py`, `radio.py` with `cards.py`, `clock.py` and `brokers.py` each look at one area,
and `alarms.py` reads what the running daemon has noticed. `probes.py` opens the connections.
"""
