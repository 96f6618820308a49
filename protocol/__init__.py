"""Messages, the manifest, and a router's behaviour as state machines without I/O or clock."""
