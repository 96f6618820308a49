"""What several tests share.

- `world.py` runs real routers and the real controller on a virtual clock, over a network that
  misbehaves. `liars.py`, `thief.py`, `burglar.py` and `invariants.py` attack and judge it, and
  `cutover_world.py` adds links that move.
- `lockstep_mesh.py` is a simpler mesh with no controller, and `virtual_link.py` one MACsec link.
- `programs.py` runs the installed programs, and `debian.py` whole systems.
- The rest are made-up inputs.
"""
