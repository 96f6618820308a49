"""Shamir sharing, threshold signatures, dealing, identities, sealing, key schedule. No I/O."""
