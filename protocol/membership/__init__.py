"""Which neighbours on a link are routers of this mesh. The back ends run these state machines.

For `macsec`, start at `handshake.py`. It opens the `channels.py` of neighbours that prove one of
the accepted `keys.py`. For `sae`, start at `roll_call.py`, which records its proofs in `claims.py`.
Both speak in `frames.py`, and ask their host for things through `events.py`.
"""
