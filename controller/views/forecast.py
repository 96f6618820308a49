"""What `meshkey simulate` says of one mesh."""

from collections.abc import Iterator
from dataclasses import asdict

import click

from ..simulation.exchanges import PATIENCE_SECONDS
from ..simulation.forecast import Forecast
from ..simulation.network import Network
from .output import print_json

SLOWEST_SHOWN = 5


def describe_forecast(found: Forecast) -> Iterator[str]:
    yield f"({len(found.cores)},{found.threshold}) service on {found.routers} routers"
    yield f"cores:    {', '.join(found.cores)}"
    if found.load_carried is not None:
        yield f"load:     {found.load_mbps:g} Mbit/s a flow, {found.load_carried:.0%} of it carried"
    yield (
        f"delay:    mean {_ms(found.mean_ms)}, longest {_ms(found.max_ms)} "
        f"in {found.exchanges} exchanges, without the routers' computing time"
    )
    if found.failed:
        yield f"failed:   {found.failed} exchanges had no quorum after {PATIENCE_SECONDS:g} s"
    yield (
        f"model:    mean {_ms(found.model_mean_ms)}, longest {_ms(found.model_max_ms)} "
        f"to send {found.request_bytes} bytes and get {found.answer_bytes} at the links' rates"
    )
    slowest = (
        f"{each.name} {f'failed {each.failed}' if each.failed else _ms(each.mean_ms)}"
        for each in found.delays[:SLOWEST_SHOWN]
    )
    yield f"slowest:  {', '.join(slowest)}"


def _ms(delay: float | None) -> str:
    return "-" if delay is None else f"{delay:.2f} ms"


def assumptions(
    network: Network, left_out: list[str], median_rate: float, *, ideal: bool, has_map: bool
) -> list[str]:
    found = [] if has_map else ["no map was given, so this is a random mesh like the paper's"]
    if left_out:
        found.append(f"{len(left_out)} routers have no path to the cores, and are left out")
    if not network.rates_known:
        found.append(f"the map has no rates, so its median link runs at {median_rate:g} Mbit/s")
    if not ideal and (unplaced := len(network.names) - len(network.positions)):
        found.append(f"{unplaced} routers have no position, and hear senders within two hops")
    return found


def print_forecast(
    found: Forecast, left_out: list[str], notes: list[str], *, as_json: bool
) -> None:
    if as_json:
        print_json({**asdict(found), "left_out": left_out, "assumptions": notes})
    else:
        click.echo("\n".join([*describe_forecast(found), *(f"note:     {each}" for each in notes)]))
