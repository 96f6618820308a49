"""`meshkey schedule`."""

from pathlib import Path

import click
import msgspec

from ...protocol.wire.manifest import Schedule
from ..mesh.calls import with_caller
from ..mesh.inventory import InventoryCopy
from ..mesh.scheduling import reschedule, take_timetable
from ..views.output import print_json
from ..views.schedule import describe_schedule, print_timetable
from .options.change import ChangeOptions, change_options, changing
from .options.schedule import KEY_SECONDS, KEYS_PER_SESSION


@click.command()
@change_options
@click.option("--key-seconds", type=KEY_SECONDS, help="How long a key lasts, as in 90, 10m or 6h.")
@click.option("--keys-per-session", type=KEYS_PER_SESSION)
def schedule(
    directory: Path, key_seconds: float | None, keys_per_session: int | None, how: ChangeOptions
) -> None:
    """Show when the next keys fall due, or change the schedule under the same service key."""
    if key_seconds is None and keys_per_session is None:
        found = with_caller(InventoryCopy(directory), take_timetable, how.timeout)
        if how.as_json:
            print_json(found)
        else:
            print_timetable(found)
        return
    with changing(directory, how) as at_hand:
        old = at_hand.inventory.state.schedule
        new = Schedule(key_seconds or old.key_seconds, keys_per_session or old.keys_per_session)
        result = reschedule(at_hand.inventory, new, at_hand.run, at_hand.conduct)
        if result is None:
            at_hand.say(describe_schedule(new))
        at_hand.finish(result, changed=new != old, **msgspec.structs.asdict(new))
