"""What delay a mesh will see, before anything is deployed.

Start at `forecast.py`. It plays `exchanges.py` between the routers of `service.py`, over a
`channel.py` on a `network.py`. `paper.py` runs the paper's `scenarios.py` in the same way.
"""
