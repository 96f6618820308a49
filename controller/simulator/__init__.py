"""The real protocol on a virtual clock and network."""
