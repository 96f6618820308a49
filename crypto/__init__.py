"""The cryptography, with no I/O. It composes the primitives of well-kept libraries, and adds none.

`identity.py` has the certificates, and `passphrase.py` protects the root's key. `shamir.py`,
`bls.py` and `dealing.py` make and use the shares of the service key, in that order. `schedule.py`
derives the backbone keys from its signatures, and `sealing.py` keeps secrets from whoever carries
them.
"""
