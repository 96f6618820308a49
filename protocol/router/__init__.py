"""A router's whole behaviour. Start at `router.py`, which hands each message to one of these:

- `fetching.py` decides when to ask for a session, `exchange.py` is one round of asking, and
  `complaints.py` notes the cores that failed in it. `answering.py` is the other end.
- `nearness.py` ranks the cores, and `canvass.py` says which of them a request goes to.
- `clock.py` keeps network time, and `rotation.py` turns sessions and the time into keys.
- `gossip.py` spreads the manifest, and `relay.py` helps a neighbour that is off the backbone.
- `cutover.py` takes the operator's orders for a cutover, whose steps are in `stages.py`.
- `tending.py` checks a delegate's changes, and `directory.py` keeps what delegates need to know.
- `leaving.py` erases the secrets of a router that is retired.
- `senders.py` remembers who has written, and `events.py` lists what a router asks of its host.
"""
