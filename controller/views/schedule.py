"""The schedule, and when the next keys fall due."""

from datetime import datetime, timedelta

import click

from ...host.units import describe_duration
from ...protocol.wire.manifest import Schedule
from ..mesh.scheduling import Timetable


def describe_schedule(schedule: Schedule) -> str:
    key, session = map(describe_duration, (schedule.key_seconds, schedule.session_seconds))
    return f"Each key lasts {key}, and a session of {schedule.keys_per_session} lasts {session}."


def print_timetable(found: Timetable) -> None:
    def when(seconds: float) -> str:
        at = datetime.now().astimezone() + timedelta(seconds=min(seconds, 1e11))
        return f"in {describe_duration(round(seconds, 1))}, at {at:%Y-%m-%d %H:%M:%S %Z}"

    click.echo(describe_schedule(Schedule(found.key_seconds, found.keys_per_session)))
    if found.next_session_seconds is None:
        click.echo("No core tells of a running clock, so the next key's time is not known.")
        return
    click.echo(
        "\n".join(["The next keys fall due:", *(f"  {when(s)}" for s in found.next_key_seconds)])
    )
    click.echo(f"The next session begins {when(found.next_session_seconds)}.")
