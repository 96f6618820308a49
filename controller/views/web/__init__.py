"""The map of a live mesh, as one page that loads nothing from elsewhere.

`document.py` turns an `Overview` into JSON, with the points from `points.py`. `page.py` puts that
in `page.html`, with `page.css`, `page.js` and plotly's own script. `server.py` serves it live.
"""
