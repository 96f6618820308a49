"""The bytes that travel. Released routers read them, so fields are only ever appended.

Start at `envelope.py`, which signs and checks every message. `messages.py` has their bodies, but
for the `manifest.py`. `charter.py`, `links.py` and `cutover.py` have records inside those, and
`fields.py` the limits on each field. A new message needs a tag of its own, and a row in
`../trust.py`. `shorthand.py` leaves out the certificates that the other side has.
"""
