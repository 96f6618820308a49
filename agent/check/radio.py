"""The radios: their cards, their interfaces and their peers."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace

from ..config import Config
from ..radio import Radios
from ..radio.stations import ESTABLISHED, dump_stations
from .cards import check_cards
from .findings import Finding, fault, fine


def check_radios(config: Config) -> Iterator[Finding]:
    if config.radio.interfaces == ():
        yield fine("radio", "the config says that there is none")
        return
    for code, message in check_cards():  # Warnings: the mesh may be on a card that needs none.
        yield fault("radio", code, message, "warning")
    dump = asyncio.run(dump_stations(config.radio.interfaces))
    only_cables = config.radio.interfaces is None and not dump.devices and config.link
    for problem in dump.problems:
        yield fault("radio", "no_radio", problem, "warning" if only_cables else "error")
    for device in dump.devices:
        peers = sum(each.state == ESTABLISHED for each in device.stations)
        message = f"{device.name}: {peers} of {len(device.stations)} peers are established"
        if peers:
            yield fine("radio", message)
        elif device.frequency_mhz or device.stations:  # else it is among the problems
            yield fault("radio", "no_peers", message)
    for problem in Radios(config.radio).report(replace(dump, problems=()), 0.0).problems:
        yield fault("radio", "unreported", problem, "warning")
