"""The plan of an adoption, for a person and as JSON."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import click

from ...host.names import name_some
from ...protocol.wire.fields import as_text
from ..adoption import requirements
from ..adoption.adopting import RouterResult
from ..adoption.cards import describe_channel
from ..adoption.planning import Adoption, RouterPlan
from .output import print_json, tell_progress, warn


def steps(router: RouterPlan) -> list[str]:
    upgrades = "meshkeyd" in router.inspected.installed
    wanted = {
        "upgrade" if upgrades else "install": router.installs,
        "replace" if router.may_replace else "enrol": not router.enrolled,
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


def grouped_warnings(outcomes: Mapping[str, RouterResult]) -> list[str]:
    """Routers that were set up alike have the same faults."""
    routers: dict[str, list[str]] = {}
    for name, outcome in outcomes.items():
        for warning in outcome.warnings:
            routers.setdefault(warning, []).append(name)
    return [f"{name_some(names)}: {warning}" for warning, names in routers.items()]


@dataclass(frozen=True)
class _RouterRow:
    host: str
    name: str | None
    arch: str | None
    address: str | None
    port: int | None
    backend: str | None
    interfaces: list[str]
    routing: str | None
    steps: list[str]
    failure: str | None
    warnings: list[str]


@dataclass(frozen=True)
class AdoptionDocument:
    """What `meshkey adopt --json` prints."""

    routers: list[_RouterRow]
    behind: list[str]
    changed: bool


def adoption_document(adoption: Adoption, outcomes: Mapping[str, RouterResult]) -> AdoptionDocument:
    def row(router: RouterPlan) -> _RouterRow:
        fit, radios = router.obstacle is None, router.radios
        outcome = (
            outcomes.get(router.name, RouterResult()) if fit else RouterResult(router.obstacle)
        )
        return _RouterRow(
            host=router.host.ssh,
            name=router.name or None,
            arch=router.inspection.word("arch") or None if router.inspection else None,
            address=router.address or None,
            port=router.port if fit else None,
            backend=router.backend,
            interfaces=[each.name for each in radios],
            routing=requirements.routing(router.inspected, radios[0]) if radios else None,
            steps=steps(router) if fit else [],
            failure=outcome.failure,
            warnings=router.warnings + outcome.warnings,
        )

    return AdoptionDocument(list(map(row, adoption.routers)), adoption.behind, bool(outcomes))


def print_adopted(
    adoption: Adoption, outcomes: Mapping[str, RouterResult], *, has_service: bool, as_json: bool
) -> None:
    warn(*grouped_warnings(outcomes))
    failed = {name: each.failure for name, each in outcomes.items() if each.failure}
    for name, failure in failed.items():
        tell_progress(f"{name} failed: {failure}")
    if as_json:
        print_json(adoption_document(adoption, outcomes))
    elif len(outcomes) > len(failed):
        count = f"{len(outcomes) - len(failed)} of {len(adoption.routers)} routers are adopted."
        click.echo(f"{count} {next_step(adoption, has_service=has_service) or ''}".strip())


def _title(router: RouterPlan) -> str:
    same = router.label == router.host.ssh
    return router.label if same else f"{router.label} ({router.host.ssh})"


def _describe(router: RouterPlan) -> Iterator[str]:
    inspection = router.inspected
    yield f"{_title(router)}: {', '.join(steps(router))}"
    has = f", meshkeyd {version}" if (version := inspection.installed.get("meshkeyd")) else ""
    yield (
        f"  {inspection.word('arch')}, Python 3.{inspection.python_minor}{has}; "
        f"others reach it at {router.address}, port {router.port}"
    )
    if router.may_replace:
        yield "  it keeps its name, address and marks under a new key, and its old key is revoked"
    if missing := requirements.missing_packages(inspection, router.backend):
        yield f"  from Debian it gets {', '.join(missing)}"
    setups = {each.interface: each for each in router.setups}
    for radio in router.radios:
        mesh = setups.get(radio.name, radio)
        name = as_text(repr(mesh.mesh_id.decode(errors="replace"))) if mesh.mesh_id else "a mesh"
        facts = [
            f"{name} on {describe_channel(mesh.channel)}" if mesh.channel else name,
            mesh.country or "no country",
            "with a password" if radio.password or radio.protected else "open" * radio.meshed,
            f"routed by {requirements.routing(inspection, radio)}",
        ]
        yield f"  {radio.name}: {', '.join(filter(None, facts))}; gets {router.backend}"
    yield from (f"  note: {each}" for each in router.warnings)
