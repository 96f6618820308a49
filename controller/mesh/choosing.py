"""Which routers are to be the cores.

The map rests on what routers report, and they may lie. So it decides who fills a free place, and
unseats a working core only when the operator asks for that.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import TYPE_CHECKING

from ...host.errors import InputError, OperationError
from ...host.names import name_some
from .inventory import Inventory
from .live_map import as_graph, marked_map
from .survey import Survey

if TYPE_CHECKING:
    import networkx as nx

    from ..placement import Plan


@dataclass(frozen=True)
class Constraints:
    """What the choice of cores must meet."""

    cores: int
    threshold: int
    survive: int
    gone: Collection[str] = ()
    """Routers that are being revoked."""
    unfit: Collection[str] = ()
    """Routers that stay in the mesh, but cannot be trusted to work as cores."""
    chosen: Sequence[str] = ()
    """The operator's own placement."""
    replan: bool = False
    max_moves: int | None = None
    today: Sequence[str] = ()
    """The cores that keep their places, as far as they can."""


@dataclass(frozen=True)
class Choice:
    """The cores, with the planner's scores if it chose them."""

    cores: tuple[str, ...]
    plan: "Plan | None" = None


def by_the_map(inventory: Inventory, survey: Survey, constraints: Constraints) -> Choice:
    from ..placement import evaluate, largest_component, place

    graph = as_graph(marked_map(inventory, survey))
    graph.remove_nodes_from([*constraints.gone, *survey.silent])
    for name in set(constraints.unfit).intersection(graph).difference(constraints.chosen):
        graph.nodes[name]["no_core"] = True
    n, t, survive = constraints.cores, constraints.threshold, constraints.survive
    allowed = {name for name in graph if not graph.nodes[name].get("no_core")}
    today = constraints.today
    unlinked = []
    if today:
        too_few = len(allowed.intersection(largest_component(graph))) < n <= len(today)
        unlinked = _link_up(
            graph, [*today, *constraints.chosen, *sorted(allowed if too_few else ())]
        )
    usable = set(largest_component(graph))
    _check_enough(inventory, survey, constraints, usable)
    limit = inventory.state.limits.time_limit
    if constraints.chosen:
        if absent := sorted(set(constraints.chosen) - usable):
            raise InputError(f"{absent[0]} cannot be a core: it is unknown, silent or has no link")
        if marked := sorted(set(constraints.chosen) - allowed):
            raise InputError(f"{marked[0]} cannot be a core: it is marked no_core")
        # With all of them kept, the planner only checks the marks.
        place(graph, n, t, keep=constraints.chosen, survive=survive, time_limit=limit)
        plan = evaluate(graph, constraints.chosen, t, survive=survive)
    else:
        keep = [] if constraints.replan else [name for name in today if name in allowed]
        # Unless told otherwise, move the fewest cores that the marks allow: as a rule, none.
        tries = range(len(keep) + 1) if constraints.max_moves is None else [constraints.max_moves]
        for moves in tries:
            try:
                most = moves if keep else None
                plan = place(
                    graph, n, t, keep=keep, max_moves=most, survive=survive, time_limit=limit
                )
                break
            except InputError:
                if moves == tries[-1]:
                    raise
    if unlinked:
        warning = f"the map has no path to {name_some(unlinked)}, so those distances are guesses"
        plan = replace(plan, warnings=[warning, *plan.warnings])
    return Choice(tuple(plan.cores), plan)


def without_the_map(inventory: Inventory, survey: Survey, constraints: Constraints) -> Choice:
    """For a revocation that the planner cannot serve. Marks count only as preferences."""
    today = constraints.today
    usable = survey.reports.keys() - {*constraints.gone}
    _check_enough(inventory, survey, constraints, usable)

    def rank(name: str) -> tuple[bool, bool, bool, str]:
        router = inventory.state.routers[name]
        return name not in today, router.no_core, not router.tamper_resistant, name

    return Choice(
        tuple(sorted(sorted(usable - {*constraints.unfit}, key=rank)[: constraints.cores]))
    )


def _check_enough(
    inventory: Inventory, survey: Survey, constraints: Constraints, usable: set[str]
) -> None:
    unfit = sorted(usable.intersection(constraints.unfit).difference(constraints.chosen))
    if len(usable) - len(unfit) < constraints.cores:
        raise OperationError(
            f"{constraints.cores} cores need as many linked routers, but the survey found "
            f"{len(usable)} ({len(inventory.peers)} enrolled, {len(survey.silent)} silent)"
            + f", and {name_some(unfit)} cannot serve" * bool(unfit)
            + "; --cores asks for fewer"
        )


def _link_up(graph: "nx.DiGraph", wanted: Sequence[str]) -> list[str]:
    """Join the `wanted` to the largest part. A router that answers us must have some link."""
    import networkx as nx

    from ..placement import largest_component

    main = largest_component(graph)
    linked, joined = set(main), []
    usual = median_low([cost for *_, cost in graph.edges(data="cost")] or [1.0])
    for name in wanted:
        if name in graph and name not in linked:
            linked |= nx.node_connected_component(graph.to_undirected(as_view=True), name)
            anchor = next((each for each in wanted if each in main), main[0])
            graph.add_edges_from([(name, anchor), (anchor, name)], cost=usual)
            joined.append(name)
    return joined
