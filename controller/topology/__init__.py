"""Maps of a mesh. Each is a directed graph whose edges have a `cost`, in `graph["unit"]`."""
