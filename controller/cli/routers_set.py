"""`meshkey routers set`."""

from pathlib import Path

import click
import msgspec

from ...host.errors import InputError
from ...host.names import name_some
from ...host.units import parse_number
from ..mesh.moving import moved, set_router
from ..mesh.positions import positions_on, set_positions
from ..mesh.state import Place
from ..views.output import warn
from ..views.routers import describe_setting
from .options import FILE
from .options.change import ChangeOptions, change_options, changing
from .options.folder import complete_router


def _position(ctx: click.Context, param: click.Parameter, text: str | None) -> Place | None:
    if not text:
        return None if text is None else {}
    try:
        lat, lon = (parse_number(each) for each in text.split(","))
    except ValueError:
        raise click.BadParameter(f"write it like 50.7753,6.0839, not {text!r}") from None
    if abs(lat) > 90 or abs(lon) > 180:
        raise click.BadParameter("a latitude is from -90 to 90, and a longitude from -180 to 180")
    return {"lat": lat, "lon": lon}


@click.command("set")
@change_options
@click.argument("name", required=False, shell_complete=complete_router)
@click.option("--host", help="Where others reach its broker.")
@click.option("--port", type=click.IntRange(1, 65535))
@click.option("--position", metavar="LAT,LON", callback=_position, help="Empty to clear it.")
@click.option("--positions", type=FILE, help="In place of NAME: take all positions from this map.")
def command(
    directory: Path,
    name: str | None,
    host: str | None,
    port: int | None,
    position: Place | None,
    positions: Path | None,
    how: ChangeOptions,
) -> None:
    """Change a router's address or position. It keeps its key, and the service keeps its own."""
    given = (host, port, position) != (None, None, None)
    if positions and not (name or given):
        _take_positions(directory, positions, how)
        return
    if positions or not (name and given):
        raise click.UsageError("give NAME with --host, --port or --position, or --positions alone")
    with changing(directory, how) as at_hand:
        inventory = at_hand.inventory
        new, old = moved(inventory, name, host, port), inventory.state.routers[name]
        new = new if position is None else msgspec.structs.replace(new, position=position)
        at_hand.say(describe_setting(name, old, new))
        result = set_router(inventory, name, new, at_hand.run, at_hand.conduct)
        fields = {"host": new.host, "port": new.port, "position": new.position or None}
        at_hand.finish(result, changed=new != old, name=name, **fields)


def _take_positions(directory: Path, file: Path, how: ChangeOptions) -> None:
    from ..topology.formats import read_topology  # networkx is slow to load

    graph = read_topology(file)
    with changing(directory, how) as at_hand:
        inventory = at_hand.inventory
        if not (found := positions_on(graph, inventory)):
            raise InputError(f"{file} has a position for no enrolled router, by name or address")
        before, missing = inventory.state, [p.name for p in inventory.peers if p.name not in found]
        set_positions(inventory, found)
        at_hand.say(f"{file} has the positions of {len(found)} of {len(inventory.peers)} routers.")
        if missing:
            warn(f"it has none for {name_some(missing)}")
        at_hand.finish(
            None, changed=inventory.state != before, placed=list(found), unplaced=missing
        )
