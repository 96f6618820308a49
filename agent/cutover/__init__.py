"""Moving this router's links onto the key, and back.

The *keeper* (`keeper.py`) does it. It runs as root, apart from the daemon, so that the way back
needs neither the daemon nor the network. It lays the keyed set-up over the one that the router
already has, at each boot anew, and edits none of the user's files but babeld's config. `macsec.py`
and `sae.py` do so for one interface each. `gate.py` is the daemon's side.
"""
