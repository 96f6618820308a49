"""A change of the cores, the key or the revocations: its plan, and how it went."""

from collections.abc import Mapping
from dataclasses import asdict

import click

from ..mesh.changes import Change
from ..mesh.operation import ChangeResult
from .output import DRY_RUN, print_json, warn
from .plan import describe_plan
from .schedule import describe_schedule


def describe_change(change: Change, grace: float) -> str:
    signed = change.survey.manifest
    today, cores = set(signed.body.core_names if signed else ()), set(change.cores)
    lines = [describe_plan(change.plan)] if change.plan else []
    groups = {
        "Revoked": set(change.revoke),
        "Revoked by the key that the routers know": set(change.keys),
        "Keys that are barred": set(change.retired),
        "Cores that stay": today & cores - set(change.revoke),
        "New cores": cores - today if today else set(),
        "Cores that leave": today - cores,
    }
    lines += [f"{label}: {', '.join(sorted(names))}" for label, names in groups.items() if names]
    lines += [
        f"{name} does not sign: {why}." for name, why in change.survey.signing.failing.items()
    ]
    lines += change.repairs
    if change.schedule:
        lines.append(f"{describe_schedule(change.schedule)} The service key stays.")
    if change.obstacle:
        lines.append(f"The cores cannot be changed now: {change.obstacle}.")
    if change.ceremony == "fresh":
        lines.append(f"The service key will be a fresh one: {change.why_fresh}.")
    elif change.ceremony:
        lines.append("The service key stays, and the cores get new shares of it.")
    if unheard := change.unheard_quorum:
        lines.append(
            f"Make sure that {', '.join(unheard)} {'are' if unheard[1:] else 'is'} dead, and not "
            "beyond a broken link: each side would rotate keys of its own until the two meet."
        )
    if change.starts_generation:
        lines.append(f"All routers switch to a new generation of keys after {grace:g} s.")
    return "\n".join(lines if change.needed else [*lines, "Nothing needs to change."])


def print_change(change: Change, grace: float, *, as_json: bool) -> None:
    warn(*change.plan.warnings if change.plan else ())
    click.echo(describe_change(change, grace), err=as_json)


def print_result(
    result: ChangeResult,
    fields: Mapping[str, object] = {},
    *,
    with_names: bool = False,
    as_json: bool,
) -> None:
    """`fields` go into the JSON, beside those of every change."""
    if result.turned_fresh:
        warn("a former core did not confirm erasing its share, so the key is a fresh one")
    if as_json:
        print_json({**change_document(result), **fields})
    elif result.manifest is None:
        click.echo(DRY_RUN)
    else:
        confirmed = result.confirmed
        count = f"{len(confirmed)} of {len(confirmed) + len(result.unconfirmed)} routers confirm"
        listed = f": {', '.join(confirmed)}" if with_names else "."
        click.echo(f"Manifest {result.manifest.version}: {count}{listed}")
    for name in result.unconfirmed:
        warn(f"{name} has not confirmed; it catches up from its neighbours")
    for name in result.with_stale_shares:
        warn(f"{name} could not erase an old share; see `meshkey status`")


def change_document(result: ChangeResult) -> dict[str, object]:
    """It has the plan's fields only if one was made, and the manifest's only after a real run."""
    change, manifest = result.change, result.manifest
    document = (asdict(change.plan) if change.plan else {}) | {
        "cores": change.cores,
        "threshold": change.threshold,
        "ceremony": "fresh" if result.turned_fresh else change.ceremony,
        "revoked": change.revoke,
        "changed": change.needed and manifest is not None,
    }
    if manifest is None:
        return document
    return document | {
        "manifest_version": manifest.version,
        "generation": manifest.generation.number,
        "confirmed": result.confirmed,
        "unconfirmed": result.unconfirmed,
    }
