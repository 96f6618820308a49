"""All that `meshkey` prints or draws. A view is handed a typed result, and decides nothing.

`output.py` has what all views share. The others are named after what they show; `plot.py` draws a
plan by `layout.py`, and `figures.py` draws the paper's figures.
`web/` is the map of a live mesh. Nothing is read as markup, so the
names that users and routers choose stay text.
"""
