"""A plan as a picture: the mesh, its cores, everyone's delay, and the worst router's paths."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Annotation
from matplotlib.ticker import StrMethodFormatter
from matplotlib.transforms import Bbox

from ..placement import Plan
from ..placement.network import Network
from ..topology.meshmap import MeshMap
from .layout import in_view, lay_out

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names stay text
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "meshkey",  # the same plan gives the same file
    "font.size": 9,
}
COLOURS, LINK_GREY, PATH_RED = "viridis", "#9aa3ad", "#d7263d"
ALL_NAMED_UP_TO, CORES_NAMED_UP_TO = 45, 15
LONGEST_NAME = 24


def draw_plan(mesh: MeshMap, plan: Plan, path: Path, *, hops: bool = False) -> None:
    network = Network(mesh, hops=hops, component=plan.worst_router)
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        layout = ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.1)
        figure = Figure(figsize=(8, 7.5) if network.size < 100 else (11, 10.3), layout=layout)
        _Picture(figure, network, plan).draw()
        svg = path.suffix.lower() == ".svg"
        figure.savefig(path, dpi=150, metadata={"Date": None} if svg else None)


class _Picture:
    def __init__(self, figure: Figure, network: Network, plan: Plan) -> None:
        self.figure, self.network, self.plan = figure, network, plan
        self.axes: Axes = figure.add_subplot()
        self.points, self.located = lay_out(network)
        self.cores = [network.numbers[name] for name in plan.cores]
        self.worst = network.numbers[plan.worst_router]
        self.dot = float(np.clip(4500 / network.size**0.8, 4, 130))
        self.ring = max(self.dot * 2.6, 110)
        (distances,) = network.rows([self.worst])
        nearest = sorted(self.cores, key=lambda core: distances[core])
        self.paths = network.paths(self.worst, nearest[plan.survive :][: plan.threshold])

    def draw(self) -> None:
        plan = self.plan
        self._draw_links()
        self._draw_routers()
        notes = self._frame()
        down = f" with {plan.survive} down" if plan.survive else ""
        self.axes.set_title(
            f"({len(plan.cores)},{plan.threshold}) service on {plan.routers:,} routers: "
            f"worst {plan.max_cost:.4g}{down}{' (optimal)' * plan.optimal}, "
            f"mean {plan.mean_cost:.4g}",
            loc="left",
            fontsize=12,
        )
        self.figure.legend(loc="outside lower center", ncols=4, frameon=False, title=notes or None)
        self._name_routers()

    def _draw_links(self) -> None:
        links = self.network.links.tocoo()
        once = links.row < links.col
        ends = np.column_stack([links.row, links.col])[once]
        speed = np.minimum(np.percentile(links.data, 10) / links.data[once], 1) if len(ends) else 1
        weight = float(np.clip(12 / np.sqrt(len(ends) + 1), 0.3, 1))
        widths = weight * (0.3 + 0.9 * np.atleast_1d(speed))
        lines = LineCollection(list(self.points[ends]), colors=LINK_GREY, linewidths=widths)
        lines.set(alpha=0.55, zorder=1)
        self.axes.add_collection(lines)
        for path in self.paths:
            self.axes.plot(*self.points[path].T, color=PATH_RED, lw=2, zorder=3)

    def _draw_routers(self) -> None:
        delays = np.array([self.plan.delays[name] for name in self.network.names])
        least, most = float(delays.min()), float(delays.max())
        are_equal = most - least <= most * 1e-4
        scale = Normalize(0, 2 * most or 1) if are_equal else Normalize(least, most)

        def mark(routers: Any, size: float, **style: Any) -> Any:
            x, y = self.points[routers].T
            return self.axes.scatter(x, y, size, delays[routers], cmap=COLOURS, norm=scale, **style)

        generic = np.ones(self.network.size, dtype=bool)
        generic[self.cores] = False
        guessed = generic & ~self.located & self.located.any()
        edge = {"edgecolors": "white", "linewidths": min(self.dot / 80, 0.8)}
        dots = mark(generic & ~guessed, self.dot, zorder=4 if self.dot > 50 else 2, **edge)
        if guessed.any():
            mark(guessed, self.dot, marker="^", zorder=2, **edge)
            self.axes.plot([], [], "^", color=LINK_GREY, label="position unknown")
        mark(self.cores, self.ring * 1.3, marker="*", edgecolors="white", linewidths=3, zorder=5)
        mark(self.cores, self.ring * 1.3, marker="*", edgecolors="black", linewidths=0.9, zorder=6)
        self.axes.plot([], [], "*", color="black", markerfacecolor="none", ms=13, label="core")
        x, y = self.points[self.worst]
        self.axes.scatter(x, y, self.ring, facecolors="none", edgecolors=PATH_RED, lw=2, zorder=7)
        self.axes.plot([], [], "o", color=PATH_RED, mfc="none", mew=2, ms=10, label="worst router")
        self.axes.plot([], [], color=PATH_RED, lw=2, label="its paths to a quorum")
        bar = self.figure.colorbar(dots, shrink=0.6, aspect=30, pad=0.02)
        bar.formatter = StrMethodFormatter("{x:.6g}")  # each tick in full, with no offset apart
        if are_equal:
            bar.set_ticks([most], labels=[f"{most:.3g}"])
        bar.set_label(f"distance to a quorum, in {self.plan.unit}")

    def _frame(self) -> str:
        """Returns what the reader should know of the view."""
        axes, shown = self.axes, in_view(self.points)
        shown[[*self.cores, self.worst]] = True
        low, high = self.points[shown].min(axis=0), self.points[shown].max(axis=0)
        margin = 0.06 * ((high - low).max() or 1)
        axes.ignore_existing_data_limits = True
        axes.update_datalim([low - margin, high + margin])
        axes.margins(0)
        axes.set_aspect("equal", adjustable="datalim")
        if not self.located.any():
            axes.set_axis_off()
            return "The map has no positions, so routers are laid out by their links."
        axes.spines[["top", "right"]].set_visible(False)
        metres, unit = (1000, "km") if (high - low).max() > 5000 else (1, "m")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value / metres:.10g}")
            axis.set_label_text(unit)
        self.figure.draw_without_rendering()
        view = axes.viewLim
        hidden = ((self.points < view.min) | (self.points > view.max)).any(axis=1).sum()
        return f"Routers far out of view: {hidden}" if hidden else ""

    def _name_routers(self) -> None:
        """Each name takes the first spot around its router that is free, the cores' names first."""
        named = [self.worst, *(self.cores if len(self.cores) <= CORES_NAMED_UP_TO else [])]
        others = range(self.network.size) if self.network.size <= ALL_NAMED_UP_TO else []
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")
        pixels, per_point = self.axes.transData.transform(self.points), self.figure.dpi / 72
        radii = {
            each: (self.ring if each in named else self.dot) ** 0.5 / 2
            for each in [*named, *others]
        }
        taken = [
            Bbox([pixels[each], pixels[each]]).padded(radius * per_point * 0.8)
            for each, radius in radii.items()
        ]
        labels = self.network.marks("label")
        for router, radius in radii.items():
            name = str(labels[router] or self.network.names[router])
            text = self.axes.annotate(
                name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…",
                tuple(self.points[router]),
                xytext=(0, 0),
                textcoords="offset points",
                fontsize=9 if router in named else 7,
                fontweight="bold" if router in named else None,
                color=PATH_RED if router == self.worst else "black" if router in named else "#555",
                bbox={"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.75, "lw": 0},
                zorder=8,
            )
            for gap in (1, 12, 24, 36, 48):
                if _move_to_free_spot(text, radius + gap, taken, self.axes.bbox):
                    break
            taken.append(text.get_window_extent().padded(1))
            if gap > 1:
                leader = {"arrowstyle": "-", "lw": 0.6, "shrinkA": 0, "shrinkB": radius / 2}
                self.axes.annotate(
                    "", text.xy, text.xyann, textcoords="offset points", arrowprops=leader, zorder=7
                )


def _move_to_free_spot(text: Annotation, distance: float, taken: list[Bbox], frame: Bbox) -> bool:
    for across, up in (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1):
        step = distance / np.hypot(across, up)
        text.xyann = (across * step, up * step)
        text.set(ha=("center", "left", "right")[across], va=("center", "bottom", "top")[up])
        box = text.get_window_extent()
        if not box.count_overlaps(taken) and frame.count_contains(box.corners()) == 4:
            return True
    return False
