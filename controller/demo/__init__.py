"""`meshkey demo`: `loopback.py` runs real routers here, and `tour.py` tells their story."""
