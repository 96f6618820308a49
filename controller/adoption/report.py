"""The plan of an adoption, for a person and as JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

from ...protocol.fields import as_text
from ..names import name_some
from . import fitness
from .adopting import Outcome
from .cards import describe_channel
from .planning import Adoption, Router


def steps(router: Router) -> list[str]:
    upgrades = "meshkeyd" in router.seen.installed
    wanted = {
        "upgrade" if upgrades else "install": router.installs,
        "enrol": not router.enrolled,
        "start a mesh" if router.unboxed else "stage": bool(router.files),
        "check": True,
    }
    return [step for step, due in wanted.items() if due]


def describe_adoption(adoption: Adoption) -> str:
    lines = [line for router in adoption.fit for line in _describe(router)] + adoption.notes
    if adoption.password:
        lines.append("The mesh's present password becomes the bootstrap key.")
    for router in adoption.routers:
        if router.obstacle:
            lines.append(f"{_title(router)} cannot take part: {router.obstacle}.")
    if adoption.behind:
        lines.append(
            f"Reached only through those, and so lost in a cutover: {', '.join(adoption.behind)}."
        )
    return "\n".join(lines)


def next_step(adoption: Adoption, *, has_service: bool) -> str | None:
    if any(each.unboxed for each in adoption.fit) and (mesh := adoption.defaults):
        entry = next((r.host.ssh for r in adoption.fit if r.address == mesh.gateway), mesh.gateway)
        route = f" through {entry}" * bool(entry)
        return f"Give this machine a route to {mesh.network}{route}, and run `meshkey apply`."
    if any(each.radios for each in adoption.fit):
        apply = "" if has_service else "`meshkey apply`, and then "
        return f"No link was touched. Next, run {apply}`meshkey cutover`."
    return None


def grouped_warnings(outcomes: Mapping[str, Outcome]) -> list[str]:
    """Routers that were set up alike have the same faults."""
    routers: dict[str, list[str]] = {}
    for name, outcome in outcomes.items():
        for warning in outcome.warnings:
            routers.setdefault(warning, []).append(name)
    return [f"{name_some(names)}: {warning}" for warning, names in routers.items()]


def adoption_document(adoption: Adoption, outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    def row(router: Router) -> dict[str, Any]:
        fit = router.obstacle is None
        outcome = outcomes.get(router.name, Outcome()) if fit else Outcome(router.obstacle)
        return {
            "host": router.host.ssh,
            "name": router.name or None,
            "arch": router.sight.word("arch") or None if router.sight else None,
            "address": router.address or None,
            "port": router.port if fit else None,
            "backend": router.backend,
            "interfaces": [each.name for each in router.radios],
            "routing": fitness.routing(router.seen, router.radios[0]) if router.radios else None,
            "steps": steps(router) if fit else [],
            "failure": outcome.failure,
            "warnings": router.warnings + outcome.warnings,
        }

    routers = [row(each) for each in adoption.routers]
    return {"routers": routers, "behind": adoption.behind, "changed": bool(outcomes)}


def _title(router: Router) -> str:
    same = router.label == router.host.ssh
    return router.label if same else f"{router.label} ({router.host.ssh})"


def _describe(router: Router) -> Iterator[str]:
    sight = router.seen
    yield f"{_title(router)}: {', '.join(steps(router))}"
    has = f", meshkeyd {version}" if (version := sight.installed.get("meshkeyd")) else ""
    yield (
        f"  {sight.word('arch')}, Python 3.{sight.python_minor}{has}; "
        f"others reach it at {router.address}, port {router.port}"
    )
    if missing := fitness.missing_packages(sight, router.backend):
        yield f"  from Debian it gets {', '.join(missing)}"
    setups = {each.interface: each for each in router.setups}
    for radio in router.radios:
        mesh = setups.get(radio.name, radio)
        name = as_text(repr(mesh.mesh_id.decode(errors="replace"))) if mesh.mesh_id else "a mesh"
        facts = [
            f"{name} on {describe_channel(mesh.channel)}" if mesh.channel else name,
            mesh.country or "no country",
            "with a password" if radio.password or radio.protected else "open" * radio.meshed,
            f"routed by {fitness.routing(sight, radio)}",
        ]
        yield f"  {radio.name}: {', '.join(filter(None, facts))}; gets {router.backend}"
    yield from (f"  note: {each}" for each in router.warnings)
