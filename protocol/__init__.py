"""What routers and the controller say to each other, and what a router does about it.

Everything here is a state machine. It is handed bytes and `now`, and hands back what to send and
when to wake it. Nothing opens a socket or a file, or reads a clock.

- `wire/` has the bytes: the envelope, the messages and the manifest.
- `trust.py` says who may sign which of them, and `amendments.py` what a delegate may change.
- `ceremony/` gives the cores their shares.
- `router/` fetches sessions, keeps the time and serves others. Start at `router/router.py`.
- `membership/` finds out which neighbours on a link are routers of this mesh.
- `stored.py` has the records that a router keeps, and `keyring.py` what a back end is handed.
"""
