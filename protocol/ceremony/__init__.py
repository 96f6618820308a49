"""The ceremony that gives a set of routers their shares, in three rounds.

1. Invitation -> Offer: each member makes sealing keys for this ceremony.
2. DealOrder -> Deal: each dealer shares a secret, with a piece sealed to each member.
3. Transcript -> Confirmation: each member checks every deal, stores its share, and says so.

The controller (`coordinator.py`) carries signed messages between the routers (`member.py`), and
both check them by `rules.py`. A member that gets a bad piece gives away the key of that one box, as
evidence. Nothing changes until a manifest names the new commitments, so a failure leaves the old
service running. `shares.py` holds what a router has been dealt.
"""
