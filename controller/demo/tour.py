"""The demo's story. Each claim is checked against what the routers sign."""

import asyncio
import contextlib
import json
import shutil
import time
from collections.abc import Callable, Collection

import click

from ...host.errors import OperationError
from ...host.files import write_private
from ..mesh.calls import Caller, with_caller
from ..mesh.changes import Change, ChangeRequest, propose
from ..mesh.deployment import carry_out
from ..mesh.inventory import InventoryCopy
from ..mesh.overview import take_overview
from ..mesh.status import RouterStatus, take_status
from ..mesh.syncing import synchronise
from ..views.plan import describe_plan
from ..views.status import print_routers
from ..views.web.server import MapServer
from .loopback import HOST, MAX_ROUTERS, LoopbackMesh

CORES, THRESHOLD = 5, 3
PATIENCE_SECONDS = 60.0
# The map is made anew this often. On loopback, a router that takes longer to answer is down.
MAP_SECONDS = 2.0

Routers = list[RouterStatus]


def bring_up(mesh: LoopbackMesh) -> list[str]:
    """Returns the cores."""
    broker = "mosquitto" if shutil.which("mosquitto") else "embedded"
    _heading(f"Starting {len(mesh.names)} enrolled routers, each with its own {broker} broker")
    for name in mesh.names:
        mesh.start(name)
    survey = with_caller(mesh.inventory, synchronise, PATIENCE_SECONDS)
    if survey.silent:
        raise OperationError("; ".join(survey.warnings))
    _passed(f"surveyed {len(survey.rates)} one-way links")
    _heading("Placing the cores")
    change = propose(mesh.inventory, survey, ChangeRequest((CORES, THRESHOLD)))
    assert change.plan is not None
    click.echo("  " + describe_plan(change.plan).replace("\n", "\n  "))
    confirmed = with_caller(mesh.inventory, lambda c: carry_out(c, change, 1), PATIENCE_SECONDS)
    _passed(f"the cores made a service key; {len(confirmed)} routers confirm their roles")
    _heading("Fetching the backbone key")
    print_routers(expect_agreement(mesh, "every router holds the same key"))
    return list(change.cores)


def stay_up(mesh: LoopbackMesh) -> None:
    routers = [
        {
            "name": name,
            "pid": mesh.daemons[name].pid,
            "config": str(mesh.config(name)),
            "metrics_url": mesh.metrics_url(name),
        }
        for name in mesh.names
    ]
    folder = mesh.inventory.folder
    server = MapServer(HOST, 0, MAP_SECONDS)
    document = {"routers": routers, "map_url": server.url}
    write_private(folder / "demo.json", json.dumps(document, indent=2).encode())
    _heading(f"Running until Ctrl-C. Try: meshkey --dir {folder} status")
    click.echo(f"The map is at {server.url}")
    try:
        while True:
            for process in mesh.daemons.values():
                process.poll()  # so that a router which the user kills leaves no zombie
            if server.is_watched:
                with contextlib.suppress(click.ClickException):  # The page shows its data's age.
                    inventory = InventoryCopy(folder)
                    server.show(inventory, with_caller(inventory, take_overview, MAP_SECONDS))
            time.sleep(MAP_SECONDS if server.is_watched else 0.2)
    except KeyboardInterrupt:
        click.echo("Stopping.")


def tour(mesh: LoopbackMesh, cores: list[str]) -> None:
    _heading("Rotating, with no controller")
    session = expect_agreement(mesh, "")[0].session
    session = expect_agreement(mesh, "all moved to a new session", after=session)[0].session

    _heading(f"Stopping two cores: {cores[0]} and {cores[1]}")
    mesh.stop(cores[0])
    mesh.stop(cores[1])
    # The next session may have been fetched already; the one after it cannot have been.
    session = expect_agreement(mesh, "", down=cores[:2])[0].session
    expect_agreement(mesh, "new sessions still come", after=(session or 0) + 1, down=cores[:2])

    _heading(f"Stopping a third: {cores[2]}")
    mesh.stop(cores[2])

    def spent(router: RouterStatus) -> bool:
        return router.key_material_seconds == 0 and "no quorum" in router.problems

    last = expect_agreement(mesh, "all raise the alarm", down=cores[:3], each=spent)[0]
    time.sleep(mesh.inventory.state.schedule.session_seconds)
    expect_agreement(
        mesh,
        "a session's time later, no new session, and all keep the last key",
        down=cores[:3],
        each=lambda router: router.key_fingerprint == last.key_fingerprint,
    )

    _heading("Restarting all three")
    for name in cores[:3]:
        mesh.start(name)
    expect_agreement(mesh, "the mesh has recovered", after=last.session)
    _revoke(mesh, _grow(mesh, cores))
    _heading("Every claim held.")


def _grow(mesh: LoopbackMesh, cores: list[str]) -> str:
    """Returns one of the new routers."""
    new = [name for n in range(MAX_ROUTERS) if (name := f"new{n + 1}") not in mesh.names][:2]
    _heading(f"Growing: {' and '.join(new)} join, and the service goes to (7,4)")
    edge = mesh.names[-1]
    for name in new:
        mesh.add(name, {edge: 24.0})
        mesh.start(name)
    assert mesh.inventory.manifest is not None
    service_key = mesh.inventory.manifest.body.commitments[0]
    change = _operate(mesh, ChangeRequest((7, 4)))
    added = ", ".join(sorted(set(change.cores) - set(cores)))
    _check(set(cores) < set(change.cores), f"the five cores stay, and {added} join them")
    _check(
        mesh.inventory.manifest.body.commitments[0] == service_key, "the service key is the same"
    )
    expect_agreement(mesh, "old and new routers hold the same key")
    return new[-1]


def _revoke(mesh: LoopbackMesh, name: str) -> None:
    _heading(f"Revoking {name}, which keeps running")
    stolen = mesh.inventory.core(name).peer
    _operate(mesh, ChangeRequest(revoke=(name,)))
    routers = expect_agreement(
        mesh, "the others have switched to a new generation", each=lambda r: r.generation == 2
    )
    reports = with_caller(mesh.inventory, lambda c: c.inquire([stolen]), PATIENCE_SECONDS)
    newest = reports[name].status.newest if name in reports else None
    _check(newest is not None and newest.generation == 1, f"{name} is left on its old key")
    print_routers(routers)


def _operate(mesh: LoopbackMesh, request: ChangeRequest) -> Change:
    survey = with_caller(mesh.inventory, synchronise, PATIENCE_SECONDS)
    change = propose(mesh.inventory, survey, request)
    with_caller(mesh.inventory, lambda caller: carry_out(caller, change, 1), PATIENCE_SECONDS)
    return change


def expect_agreement(
    mesh: LoopbackMesh,
    claim: str,
    *,
    after: int | None = 0,
    down: Collection[str] = (),
    each: Callable[[RouterStatus], bool] = lambda _: True,
) -> Routers:
    """Wait until all running routers hold one key, of a session later than `after`."""
    inventory = InventoryCopy(mesh.inventory.folder)
    peers = [peer for peer in inventory.peers if peer.name not in down]
    patience = PATIENCE_SECONDS + 3 * mesh.inventory.state.schedule.session_seconds

    async def watch(caller: Caller) -> Routers:
        deadline = time.monotonic() + patience
        while True:
            routers = (await take_status(caller, peers)).routers
            one_key = len({router.key_fingerprint for router in routers}) == 1
            if one_key and all((r.session or 0) > (after or 0) and each(r) for r in routers):
                return routers
            if time.monotonic() > deadline:
                print_routers(routers)
                raise OperationError(f"this claim failed: {claim or 'all hold the same key'}")
            await asyncio.sleep(0.2)

    routers = with_caller(inventory, watch)
    if claim:
        _passed(f"{claim} (session {routers[0].session}, {routers[0].key_fingerprint})")
    return routers


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def _passed(text: str) -> None:
    click.echo(f"  {click.style('ok', fg='green')}  {text}")


def _check(holds: bool, claim: str) -> None:
    if not holds:
        raise OperationError(f"this claim failed: {claim}")
    _passed(claim)
