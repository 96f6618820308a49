from meshkey.agent import netlink

# Tests import pyroute2 ahead of the daemons that they fork, which should get it as on a router.
netlink.load_on_demand()
