"""Where the cores go: minimise the largest distance from a router to its t-th nearest core.

Start at `planner.py`. It checks the `rules.py`, finds the optimum by `search.py`, lowers the
`mean.py`, and returns a `plan.py`. `left_out.py` explains who is not in it, and
`paper.py` is the paper's own model, for reference.
"""

from .network import largest_component
from .plan import Plan
from .planner import evaluate, place

__all__ = ["Plan", "evaluate", "largest_component", "place"]
