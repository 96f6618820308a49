"""`meshkeyd`, the daemon that runs on every router."""

VERSION = "0.2.0"
