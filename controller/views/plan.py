"""A plan, in words. This is plain text, never markup, so names stay as they are."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ...host.names import name_some

if TYPE_CHECKING:
    from ..placement import Plan

LONGEST_ROW, MOST_ROWS, MOST_NAMES = 70, 9, 5
Called = Callable[[Any], str]


def describe_plan(plan: "Plan", labels: Mapping[Any, str | None] | None = None) -> str:
    """`labels` are what people call the routers, where that is not their name."""

    def called(name: object) -> str:
        return f"{name} ({label})" if (label := (labels or {}).get(name)) else str(name)

    title = f"({len(plan.cores)},{plan.threshold}) service on {plan.routers} routers"
    sections = {
        title: _placement(plan, called),
        f"distance to a quorum, in {plan.unit}": _distances(plan, called),
    }
    width = max(len(label) for rows in sections.values() for label, _ in rows)
    lines = []
    for heading, rows in sections.items():
        lines += [heading, *(f"  {label:{width}}  {text}".rstrip() for label, text in rows)]
    return "\n".join(lines)


def _placement(plan: "Plan", called: Called) -> list[tuple[str, str]]:
    cores = [called(core) for core in plan.cores]
    if len(", ".join(cores)) <= LONGEST_ROW or len(cores) > MOST_ROWS:
        cores = [", ".join(cores)]
    entries = {"cores": cores, "obeying": plan.constraints}
    if plan.dropped:
        entries["no longer cores"] = [name_some([called(each) for each in plan.dropped])]
    if plan.left_out:
        names = name_some([str(each) for each in plan.left_out], MOST_NAMES)
        entries["left out"] = [f"{names} (no path to the cores)"]
    return [
        ("" if at else label, text)
        for label, texts in entries.items()
        for at, text in enumerate(texts)
    ]


def _distances(plan: "Plan", called: Called) -> list[tuple[str, str]]:
    rows = [("mean", plan.mean_cost, "")]
    for failed, worst in enumerate(plan.max_cost_after_failures):
        label = f"worst, {failed} core{'s' * (failed > 1)} down" if failed else "worst"
        note = f"at {called(plan.worst_router)}; {_verdict(plan)}"
        rows.append((label, worst, note if failed == plan.survive else ""))
    if plan.free_max_cost is not None:
        rows.append(("worst, if none were kept", plan.free_max_cost, _price(plan)))
    form = ".3e" if 0 < plan.max_cost < 0.01 else f".{max(5 - len(str(int(plan.max_cost))), 0)}f"
    width = max(len(f"{value:{form}}") for _, value, _ in rows)
    return [(label, f"{value:{width}{form}}  {note}") for label, value, note in rows]


def _verdict(plan: "Plan") -> str:
    if plan.optimal:
        return "optimal"
    return f"no placement does better than {plan.lower_bound:.5g}"


def _price(plan: "Plan") -> str:
    assert plan.free_max_cost is not None
    extra = plan.max_cost - plan.free_max_cost
    if extra <= plan.max_cost * 1e-9:
        return "keeping costs nothing"
    return f"keeping costs {extra:.4g} {plan.unit} more ({extra / plan.free_max_cost:.1%})"
