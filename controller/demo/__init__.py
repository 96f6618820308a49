"""A whole mesh on loopback."""
