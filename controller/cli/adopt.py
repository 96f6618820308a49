"""`meshkey adopt`."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click

from ...agent.config import read_password
from ...agent.errors import OperationError
from ..adoption.adopting import Adopter, Outcome, in_parallel
from ..adoption.planning import plan_adoption
from ..adoption.report import adoption_document, describe_adoption, grouped_warnings, next_step
from ..adoption.roster import Host, read_roster
from ..adoption.sight import Sight, look_at
from ..adoption.ssh import NeedsSudoPassword, RouterError, Ssh, UnknownHostKey
from ..display import print_json, warn
from ..mesh.office import Office
from ..names import name_some
from ..packaging import read_package
from .options import FILE, confirm, dry_run_option, json_option, timeout_option, yes_option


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
    roster = read_roster(hosts, overrules, _warn)
    own_packages = {path: read_package(path) for path in packages}
    password = read_password(sudo_password_file).decode() if sudo_password_file else ""
    ssh = Ssh(ssh_config, _warn, password)
    outcomes: dict[str, Outcome] = {}
    with Office.changing(directory, dry_run=dry_run) as office:
        sights = _look(ssh, roster, parallel)
        adoption = plan_adoption(office, sights, own_packages, network, gateway)
        click.echo(describe_adoption(adoption), err=as_json)
        if dry_run:
            click.echo("A dry run: nothing was changed.", err=as_json)
        elif adoption.fit:
            if not yes:
                confirm()
            outcomes = Adopter(office, ssh, parallel, timeout, _progress).adopt(adoption)
    warn(grouped_warnings(outcomes))
    failed = {name: each.failure for name, each in outcomes.items() if each.failure}
    for name, failure in failed.items():
        click.echo(f"{name} failed: {failure}", err=True)
    if as_json:
        print_json(adoption_document(adoption, outcomes))
    elif len(outcomes) > len(failed):
        advice = next_step(adoption, has_service=office.manifest is not None) or ""
        count = f"{len(outcomes) - len(failed)} of {len(roster)} routers are adopted."
        click.echo(f"{count} {advice}".strip())
    if left := [*(each.label for each in adoption.routers if each.obstacle), *failed]:
        raise OperationError(f"{'cannot be' if dry_run else 'not'} adopted: {name_some(left)}")


def _warn(text: str) -> None:
    warn([text])


def _progress(text: str) -> None:
    click.echo(text, err=True)


def _look(ssh: Ssh, roster: Sequence[Host], parallel: int) -> dict[Host, Sight | RouterError]:
    """All at once, and then on a terminal one by one those for which ssh or sudo has a question."""

    def look(host: Host) -> Sight | RouterError:
        try:
            sight = look_at(ssh, host.ssh)
        except RouterError as error:
            return error
        _progress(f"{host.ssh}: looked at")
        return sight

    sights = dict(zip(roster, in_parallel(look, roster, parallel), strict=True))
    for host in roster if sys.stdin.isatty() else ():
        if isinstance(sights[host], UnknownHostKey):
            ssh.show_host_key(host.ssh)
            sights[host] = look(host)
    asking = [host for host in roster if isinstance(sights[host], NeedsSudoPassword)]
    if asking and sys.stdin.isatty():
        ssh.sudo_password = click.prompt("The password for sudo", hide_input=True, err=True)
        sights.update(zip(asking, in_parallel(look, asking, parallel), strict=True))
    return sights
