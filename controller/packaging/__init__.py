"""The packages of meshkeyd for routers."""
