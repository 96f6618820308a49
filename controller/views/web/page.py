"""The page as one file. Its policy lets only our two scripts run, and lets them load nothing."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping
from importlib import resources
from string import Template


def render_page(document: Mapping[str, object] | None) -> bytes:
    """With no `document` the page is live, and fetches one from where it came from."""
    ours = resources.files(__package__)
    library = (resources.files("plotly") / "package_data/plotly.min.js").read_text("utf-8")
    scripts = {
        "library": _inline(library),
        "script": _inline((ours / "page.js").read_text("utf-8")),
    }
    allowed = " ".join(f"'sha256-{_digest(each)}'" for each in scripts.values())
    policy = (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data:; "
        "base-uri 'none'; form-action 'none'" + "; connect-src 'self'" * (document is None)
    )
    # With no "<" in it, nothing that a router has said can end the element that holds the data.
    data = json.dumps(document, separators=(",", ":")).replace("<", "\\u003c")
    page = Template((ours / "page.html").read_text("utf-8"))
    style = (ours / "page.css").read_text("utf-8")
    return page.substitute(scripts, policy=policy, style=style, data=data).encode()


def _inline(script: str) -> str:
    """As the browser will see it between script tags, which is what its digest must be of."""
    return re.sub(r"(?i)<(/script|!--)", r"\\x3C\1", script).replace("\0", "\\0")


def _digest(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
