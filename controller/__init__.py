"""`meshkey`, the operator's tool.

Start at the file of a command in `cli/`. It calls an operation in `mesh/` (a live mesh),
`adoption/` (ssh), `placement/` (the planner, on maps from `topology/`) or `simulation/`, and hands
the result to `views/`. `demo/` runs a mesh on loopback, and `packaging/` builds the routers'
packages.
"""
