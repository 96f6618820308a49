"""`meshkey routers replace`."""

from pathlib import Path

import click

from ..mesh.replacing import choose_key, hand_out, look_first, replace_router
from ..views.routers import describe_replacement
from .options import FILE, cores_option, threshold_option
from .options.change import ChangeOptions, change_options, changing, checked_size
from .options.folder import complete_router


@click.command("replace")
@change_options
@click.argument("name", shell_complete=complete_router)
@click.option("--request", type=FILE, help="From `meshkeyd request`; else a key is made here.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="[default: ./NAME]")
@cores_option
@threshold_option
def command(
    directory: Path,
    name: str,
    request: Path | None,
    out: Path | None,
    cores: int | None,
    threshold: int | None,
    how: ChangeOptions,
) -> None:
    """Give a router a new key under the same name, as for new hardware, and revoke the old key."""
    bundle, size = out or Path(name), checked_size(cores, threshold)
    with changing(directory, how) as at_hand:
        look_first(at_hand.inventory, name, at_hand.conduct)
        new = choose_key(at_hand.inventory, name, request, bundle)

        def write() -> None:
            if not how.dry_run:
                hand_out(at_hand.inventory, new, bundle)
                at_hand.say(f"Wrote the bundle. Copy the files in {bundle} to its /etc/meshkey.")

        is_new = new.subject != at_hand.inventory.core(name).subject
        at_hand.say(describe_replacement(name, is_new=is_new))
        result = replace_router(
            at_hand.inventory,
            new.subject,
            at_hand.run,
            at_hand.conduct,
            size=size,
            approve_alone=at_hand.ask,
            write=write,
        )
        at_hand.finish(result, changed=is_new, name=name, bundle=bundle)
