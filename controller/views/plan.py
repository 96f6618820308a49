"""A plan, in words. This is plain text, never markup, so names stay as they are."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ...host.names import name_some

if TYPE_CHECKING:
    from ..placement import Plan

LONGEST_ROW, MOST_ROWS, MOST_NAMES = 70, 9, 5
Called = Callable[[Any], str]
# Why routers are left out, and what would keep them.
_WHY = {
    "offline": ("offline", ""),
    "one_sided": ("behind links that work one way only", "--one-sided keeps those"),
    "without": ("behind links of a type left out as asked", "they stay without --without"),
    "down": ("behind links that are down", ""),
    "broken": ("behind broken links", ""),
    "no_rate": ("behind links with no rate", "a rate for each link keeps those"),
    "out_of_reach": (
        "out of the modelled radios' reach",
        "more --power or --range, or a map with links, keeps those",
    ),
    "apart": ("in other parts of the map", "--component ROUTER plans that router's part"),
    "unlinked": ("with no usable link", ""),
}


def most_left_out(planned: int, reasons: Mapping[str, int]) -> list[str]:
    """The warning that comes before all others, if it is due."""
    if (count := sum(reasons.values())) <= planned:
        return []
    told = [
        f"{many:,} {_WHY[why][0]}" + f" ({_WHY[why][1]})" * bool(_WHY[why][1])
        for why, many in reasons.items()
    ]
    return [f"most routers are left out, {count:,} of {count + planned:,}: {'; '.join(told)}"]


def describe_plan(plan: "Plan", labels: Mapping[Any, str | None] | None = None) -> str:
    """`labels` are what people call the routers, where that is not their name."""

    def called(name: object) -> str:
        return f"{name} ({label})" if (label := (labels or {}).get(name)) else str(name)

    of_all = f" of {plan.routers + len(plan.left_out)}" * bool(plan.left_out)
    title = f"({len(plan.cores)},{plan.threshold}) service on {plan.routers}{of_all} routers"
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
    entries["links"] = ["modelled, not measured" if plan.modelled else "as listed, not modelled"]
    entries["a link costs"] = [plan.cost_basis]
    entries["left out"] = ["no router"]
    if plan.left_out:
        names = name_some([str(each) for each in plan.left_out], MOST_NAMES)
        reasons = [f"{count} {_WHY[why][0]}" for why, count in plan.left_out_why.items()]
        entries["left out"] = [f"{len(plan.left_out)} with no path to the cores: {names}", *reasons]
    if len(plan.left_out) > plan.routers:
        entries = {"left out": entries["left out"]} | entries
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
