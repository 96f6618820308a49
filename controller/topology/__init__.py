"""Maps of a mesh: reading them from files, and making the paper's.

Start at `formats.py`, which tells a file's format from its contents. A format is one file here,
with a function that fills a `MapBuilder` (`builder.py`), and a line in `formats.py`. The result is
a `MeshMap` (`meshmap.py`), which `graphs.py` turns into a networkx graph and back.

Formats whose fields people name as they like share `headings.py`, `fields.py` and `listed.py`.
`radio.py` makes links from positions.
"""
