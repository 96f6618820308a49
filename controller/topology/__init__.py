"""Maps of a mesh. Each is a directed graph whose edges have a `cost`, in `graph["unit"]`.

Start at `formats.py`, which tells a file's format from its contents. A format is one file here,
with a function that fills a `GraphBuilder` (`graph.py`), and a line in `formats.py`. `fields.py`
reads the names and units that people use, and `radio.py` makes links from positions.
"""
