"""`meshkeyd`, the daemon that runs on every router."""
