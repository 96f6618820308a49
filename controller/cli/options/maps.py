"""How a map is to be read: the options that `plan` and `simulate` share."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ....host.errors import InputError
from ....host.names import split_list
from .radio import RadioOptions, radio_options

if TYPE_CHECKING:
    from ...topology.meshmap import MeshMap

_OPTIONS = [
    click.option("--without", multiple=True, metavar="TYPE", help="Leave out links such as vpn."),
    click.option("--one-sided", is_flag=True, help="Keep links that work one way only."),
    click.option(
        "--protocol",
        type=click.Choice(["batman", "babel"]),
        help="Whose TQs a meshviewer map has.  [default: as the file shows]",
    ),
    click.option(
        "--encoding", metavar="NAME", help="Of a file that is not Unicode, such as cp1250."
    ),
]


@dataclass(frozen=True)
class MapOptions:
    without: tuple[str, ...]
    one_sided: bool
    protocol: str | None
    encoding: str | None
    radio: RadioOptions

    def check_without_file(self) -> None:
        if self.without or self.one_sided or self.protocol:
            raise InputError("--without, --one-sided and --protocol need a FILE")

    def read(self, file: Path) -> "MeshMap":
        from ...topology.builder import MapBuilder  # NumPy is slow to load
        from ...topology.formats import read_map
        from ...topology.radio import RadioModel

        without = split_list(",".join(self.without))
        builder = MapBuilder(without=without, one_sided=self.one_sided, protocol=self.protocol)
        radio = RadioModel(**self.radio) if self.radio else None
        mesh = read_map(file, builder, radio, self.encoding)
        if len(mesh.names) > 1 and not (builder.listed_links or mesh.modelled):
            raise InputError(
                f"{file} lists {len(mesh.names):,} routers but no links; give a map that has "
                "them, such as meshviewer.json or graph.json, or else a CSV of name,lat,lon"
            )
        return mesh


def map_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as `reading`."""

    @wraps(command)
    def gathered(*args: Any, **options: Any) -> None:
        given = {each.name: options.pop(each.name) for each in fields(MapOptions)}
        command(*args, reading=MapOptions(**given), **options)

    decorated = radio_options(gathered)
    for option in reversed(_OPTIONS):
        option(decorated)
    return decorated
