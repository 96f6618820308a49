"""`meshkey adopt`: reaching routers over ssh, to install, enrol and stage them.

`hosts.py` reads which hosts are meant. `inspection.py` looks at each and changes nothing,
`planning.py` decides what to do with it, and `adopting.py` does that. The `.sh` files run on the
routers.
"""
