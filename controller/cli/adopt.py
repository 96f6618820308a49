"""`meshkey adopt`."""

import dataclasses
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import click

from ...host.bundle import read_password
from ...host.errors import OperationError
from ...host.names import name_some
from ..adoption.adopting import Adopter, RouterResult, in_parallel
from ..adoption.hosts import Host, read_hosts
from ..adoption.inspection import Inspection, inspect_router
from ..adoption.planning import plan_adoption
from ..adoption.ssh import NeedsSudoPassword, RouterError, Ssh, UnknownHostKey
from ..mesh.changes import ChangeRequest
from ..mesh.operation import check_result
from ..packaging import read_package
from ..views.adoption import describe_adoption, print_adopted
from ..views.change import print_change
from ..views.output import DRY_RUN, tell_progress, warn
from .options import FILE, dry_run_option, json_option, timeout_option, yes_option
from .options.change import ChangeOptions, Changing, changing


@click.command()
@click.argument("hosts", metavar="[USER@]HOST... | FILE.csv", nargs=-1, required=True)
@click.option("--name", help="[default: its host name]")
@click.option("--address", help="Where other routers reach it.")
@click.option("--port", help="Of its broker.  [default: 1883, or 18883 if that is taken]")
@click.option("--backend", metavar="macsec|sae")
@click.option("--interface", "interfaces", metavar="A,B", help="[default: all that are in a mesh]")
@click.option("--mesh-id", help="[default for unboxed routers: backbone]")
@click.option("--channel", help="For unboxed routers, as in 6 or 36/80.  [default: 1]")
@click.option("--country", help="As in DE.")
@click.option("--network", help="For unboxed routers' addresses.  [default: 10.0.0.0/24]")
@click.option("--gateway", metavar="NAME", help="The unboxed router that keeps its cable.")
@click.option(
    "--replace", is_flag=True, help="Give reflashed routers their old names, with new keys."
)
@click.option("--package", "packages", type=FILE, multiple=True, help="A .deb, where it suits.")
@click.option("--ssh-config", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--sudo-password-file", type=FILE, help="[default: ask, if sudo does]")
@click.option("--parallel", type=click.IntRange(1, 64), default=8, show_default=True)
@yes_option
@dry_run_option
@timeout_option
@json_option
@click.pass_obj
def adopt(
    directory: Path,
    /,
    hosts: tuple[str, ...],
    network: str | None,
    gateway: str | None,
    replace: bool,
    packages: tuple[Path, ...],
    ssh_config: Path | None,
    sudo_password_file: Path | None,
    parallel: int,
    yes: bool,
    dry_run: bool,
    timeout: float,
    as_json: bool,
    **overrules: str | None,
) -> None:
    """Install or upgrade, enrol and stage routers over ssh. It touches no link.

    It finds out what it can, and shows that as a plan. The options from --name to --country
    overrule that, and so do a CSV's columns of the same names, beside its column `host`.
    """
    listed = read_hosts(hosts, overrules, warn)
    own_packages = {path: read_package(path) for path in packages}
    password = read_password(sudo_password_file).decode() if sudo_password_file else ""
    ssh = Ssh(ssh_config, warn, password)
    outcomes: dict[str, RouterResult] = {}

    def replaces(name: str) -> bool:
        question = f"{name} is enrolled, but this router has no certificate. Was it reflashed?"
        return replace or (sys.stdin.isatty() and not yes and click.confirm(question, err=True))

    how = ChangeOptions(None, yes, dry_run, timeout, as_json)
    with changing(directory, how) as at_hand:
        inventory = at_hand.inventory
        adopter = Adopter(inventory, ssh, parallel, timeout, tell_progress)
        inspections = _look(ssh, listed, parallel)
        adoption = plan_adoption(inventory, inspections, own_packages, network, gateway, replaces)
        at_hand.say(describe_adoption(adoption) + f"\n{DRY_RUN}" * dry_run)
        if adoption.fit and not dry_run:
            at_hand.ask()
            outcomes = adopter.adopt(adoption)
        print_adopted(adoption, outcomes, has_service=bool(inventory.manifest), as_json=as_json)
        unfinished = inventory.unrevoked | inventory.exposed_to
        aliases = unfinished & {alias for name in outcomes for alias in inventory.old_keys(name)}
        if aliases and inventory.manifest:
            _revoke_old_keys(at_hand, tuple(sorted(aliases)))
        failed = [name for name, each in outcomes.items() if each.failure]
        if left := [*(each.label for each in adoption.routers if each.obstacle), *failed]:
            raise OperationError(f"{'cannot be' if dry_run else 'not'} adopted: {name_some(left)}")


def _revoke_old_keys(at_hand: Changing, aliases: tuple[str, ...]) -> None:
    """The adoption's plan has said so, and so this does not ask again."""
    request, conduct = ChangeRequest(revoke=aliases), at_hand.conduct
    show = partial(print_change, grace=conduct.grace, as_json=at_hand.how.as_json)
    result = at_hand.run(at_hand.inventory, request, dataclasses.replace(conduct, approve=show))
    check_result(request, result)


def _look(ssh: Ssh, listed: Sequence[Host], parallel: int) -> dict[Host, Inspection | RouterError]:
    """All at once, and then on a terminal one by one those for which ssh or sudo has a question."""

    def look(host: Host) -> Inspection | RouterError:
        try:
            inspection = inspect_router(ssh, host.ssh)
        except RouterError as error:
            return error
        tell_progress(f"{host.ssh}: looked at")
        return inspection

    inspections = dict(zip(listed, in_parallel(look, listed, parallel), strict=True))
    for host in listed if sys.stdin.isatty() else ():
        if isinstance(inspections[host], UnknownHostKey):
            ssh.show_host_key(host.ssh)
            inspections[host] = look(host)
    asking = [host for host in listed if isinstance(inspections[host], NeedsSudoPassword)]
    if asking and sys.stdin.isatty():
        ssh.sudo_password = click.prompt("The password for sudo", hide_input=True, err=True)
        inspections.update(zip(asking, in_parallel(look, asking, parallel), strict=True))
    return inspections
