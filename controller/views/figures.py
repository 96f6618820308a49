"""The paper's figures 2 to 4, and one for each study beyond it. Bars are 95% intervals."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..simulation.paper import Case, Summary
from ..simulation.scenarios import Scenario

# By the number of cores. Readers with any colour blindness can tell these apart.
COLOURS = {1: "#000000", 3: "#0072b2", 5: "#d55e00", 7: "#009e73"}
MARKERS = {1: "o", 3: "s", 5: "^", 7: "D"}
DOTS_PER_INCH = 90

Summaries = Mapping[Case, Summary]


def draw(
    folder: Path, summaries: Summaries, ours: Summaries, tried: Iterable[Scenario]
) -> Iterator[Path]:
    """All show the paper's protocol, but the last sets `ours` beside it.

    Figure 4 shows the first random mesh on which the metrics were compared.
    """
    example = next(each for each in tried if (each.study, each.mesh) == ("metric", "random"))
    figures = {
        "mean-delay": _against_load(summaries, "mean_ms", "mean delay (ms)"),
        "max-delay": _against_load(summaries, "max_ms", "maximum delay (ms)"),
        "metric": _maps(example),
        "exponent": _against_exponent(summaries),
        "growth": _growth(summaries),
        "nearest": _against_load(_side_by_side(summaries, ours), "mean_ms", "mean delay (ms)"),
    }
    for name, figure in figures.items():
        figure.savefig(path := folder / f"{name}.png", dpi=DOTS_PER_INCH)
        yield path


def _panels(rows: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height), layout="constrained")
    figure.subplots(rows, 2, gridspec_kw={"hspace": 0.08}, **sharing)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _grouped(summaries: Summaries, key: Callable[[Case], str]) -> dict[str, Summaries]:
    groups: dict[str, dict[Case, Summary]] = {}
    for case, summary in summaries.items():
        groups.setdefault(key(case), {})[case] = summary
    return dict(groups)


def _study(summaries: Summaries, study: str) -> Summaries:
    return _grouped(summaries, lambda case: case.study)[study]


def _label(case: Case) -> str:
    service = "one server," if case.cores == 1 else f"({case.cores},{case.threshold})"
    return f"{service} {case.placement}"


def _curve(axes: Axes, points: Summaries, x: str, y: str, label: str, style: int) -> None:
    well_placed = next(iter(points)).placement in ("optimal", "centre")
    means, margins = zip(*(getattr(each, y) for each in points.values()), strict=True)
    axes.errorbar(
        [getattr(case, x) for case in points],
        means,
        margins,
        label=label,
        color=COLOURS[style],
        marker=MARKERS[style],
        markersize=4,
        markerfacecolor=None if well_placed else "white",
        linestyle="-" if well_placed else "--",
        linewidth=1.2,
        elinewidth=0.6,
    )


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)


def _against_load(summaries: Summaries, field: str, title: str) -> Figure:
    figure, panels = _panels(2, 7, sharey="row")
    meshes = _grouped(_study(summaries, "load"), lambda c: f"{c.mesh}, {c.routers} routers")
    for axes, (mesh, cases) in zip(panels, meshes.items(), strict=True):
        for label, points in _grouped(cases, _label).items():
            _curve(axes, points, "load_mbps", field, label, next(iter(points)).cores)
        axes.set(title=mesh, yscale="log", xlabel="UDP load (Mbit/s in each flow)", ylabel=title)
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(axis="y", alpha=0.3)
        axes.set_xticks(sorted({case.load_mbps for case in cases}))
    for axes in panels:  # With few seeds a bar reaches 0, which a logarithmic axis cannot show.
        row = axes.get_shared_y_axes().get_siblings(axes)
        least = min(np.min(line.get_ydata()) for each in row for line in each.lines)
        axes.set_ylim(bottom=0.8 * least)
    _legend(figure)
    return figure


def _side_by_side(papers: Summaries, ours: Summaries) -> Summaries:
    """The meshes of 40 routers, each twice."""
    return {
        case._replace(mesh=f"{asked}: {mesh}"): summary
        for mesh in ("grid", "random")
        for asked, summaries in (("asking all", papers), ("asking the nearest t", ours))
        for case, summary in summaries.items()
        if (case.mesh, case.routers) == (mesh, 40)
    }


def _maps(scenario: Scenario) -> Figure:
    figure, panels = _panels(1, 4.3, sharey=True)
    network, at = scenario.network, scenario.network.positions
    links = [(at[a], at[b]) for a, peers in enumerate(network.rates) for b in peers if a < b]
    for axes, placement, title in zip(panels, scenario.placements, ("rate", "hops"), strict=True):
        axes.add_collection(LineCollection(links, colors="0.85", linewidths=0.6, zorder=0))
        fills = ["black" if name in placement.cores else "white" for name in network.names]
        xs, ys = zip(*at.values(), strict=True)
        axes.scatter(xs, ys, c=fills, edgecolors="black")
        axes.set(title=f"cores (filled) placed by {title}", xlabel="metres", aspect="equal")
    return figure


def _against_exponent(summaries: Summaries) -> Figure:
    figure, panels = _panels(1, 3.6)
    meshes = _grouped(_study(summaries, "exponent"), lambda case: case.mesh)
    for axes, (mesh, cases) in zip(panels, meshes.items(), strict=True):
        curves = _grouped(cases, lambda c: f"{c.placement}, {c.load_mbps:g} Mbit/s")
        for label, points in curves.items():
            style = 5 if next(iter(points)).load_mbps else 3
            _curve(axes, points, "exponent", "mean_ms", label, style)
        axes.set(title=f"{mesh}, 40 routers, (5,3)", xticks=sorted({c.exponent for c in cases}))
        axes.set(xlabel="path-loss exponent", ylabel="mean delay (ms)", ylim=(0, None))
    _legend(figure)
    return figure


def _growth(summaries: Summaries) -> Figure:
    figure, panels = _panels(1, 2.6, sharex=True, sharey=True)
    idle = {case: each for case, each in _study(summaries, "growth").items() if not case.load_mbps}
    for axes, (mesh, cases) in zip(panels, _grouped(idle, lambda c: c.mesh).items(), strict=True):
        means, margins = zip(*(each.mean_ms for each in cases.values()), strict=True)
        colours = [COLOURS[case.cores] for case in cases]
        axes.barh(list(map(_label, cases)), means, xerr=margins, color=colours)
        axes.set(title=f"40 to 80 routers, {mesh}", xlabel="mean delay with no load (ms)")
    panels[0].invert_yaxis()
    return figure
