"""Back ends: where a router's keys go."""
