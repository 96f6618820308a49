"""The `meshkeyd` command line. Each command imports what it needs, so the keeper stays small."""

import json
import logging
from dataclasses import asdict
from pathlib import Path

import click

from ..host.command import run
from ..host.errors import InputError, OperationError
from . import VERSION

_json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def _set_config(ctx: click.Context, _: click.Parameter, path: Path | None) -> None:
    ctx.obj = path or ctx.obj


# It may also come after the command.
_config_option = click.option(
    "--config", type=Path, callback=_set_config, expose_value=False, hidden=True
)


@click.group(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--config",
    "path",
    type=click.Path(dir_okay=False, path_type=Path),
    default="/etc/meshkey/meshkeyd.toml",
    show_default=True,
    help="The router's key and certificates lie in the same folder.",
)
@click.version_option(VERSION)
@click.pass_context
def meshkeyd(ctx: click.Context, path: Path) -> None:
    """Keep this router supplied with the backbone key. With no command, run the daemon."""
    ctx.obj = path
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    if ctx.invoked_subcommand is None:
        import asyncio

        from ..host.locks import locked
        from ..protocol.stored import NewerFormat
        from .config import load_config
        from .daemon import Daemon

        config = load_config(path)
        with locked(config.state_dir, "meshkeyd"):
            try:
                daemon = Daemon(config, path.parent)
            except NewerFormat as error:
                raise InputError(f"{config.state_dir}: {error}") from None
            asyncio.run(daemon.run())


@meshkeyd.command()
@_config_option
@click.pass_obj
def broker(path: Path) -> None:
    """Run this router's broker: mosquitto if on PATH, else the embedded one."""
    from .broker.running import run_broker
    from .config import load_config

    run_broker(load_config(path), path.parent)


@meshkeyd.command()
@_config_option
@click.argument("name")
@click.pass_obj
def request(path: Path, name: str) -> None:
    """Make this router's private key, if it has none, and print a request to enrol as NAME."""
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    from ..crypto import identity
    from ..crypto.errors import Invalid
    from ..host.bundle import KEY_FILE
    from ..host.files import read_bytes, write_private

    if not identity.is_router_name(name):
        raise InputError(f"{name!r} cannot name a router: use {identity.NAME_RULE}")
    key_path = path.parent / KEY_FILE
    if not (key_path.exists() and key_path.stat().st_size):  # A retired router may leave it empty.
        path.parent.mkdir(parents=True, exist_ok=True)
        write_private(key_path, identity.key_to_pem(Ed25519PrivateKey.generate()))
    try:
        key = identity.key_from_pem(read_bytes(key_path))
    except Invalid as error:
        raise InputError(f"{key_path}: {error}") from None
    click.echo(identity.make_request(key, name), nl=False)


@meshkeyd.command()
@_config_option
@_json_option
@click.pass_obj
def links(path: Path, as_json: bool) -> None:
    """Show the peers that this router's radios see now, and its declared links."""
    import asyncio

    from .config import load_config
    from .radio.listing import describe_links, list_links
    from .radio.stations import dump_stations

    config = load_config(path)
    listing = list_links(config, asyncio.run(dump_stations(config.radio.interfaces)))
    lines = [json.dumps(asdict(listing), indent=2)] if as_json else describe_links(listing)
    click.echo("\n".join(lines))
    for problem in listing.problems:
        click.echo(f"Warning: {problem}", err=True)


@meshkeyd.command()
@_config_option
@_json_option
@click.pass_obj
def check(path: Path, as_json: bool) -> None:
    """Diagnose config, state, daemon, broker, radio, clock and cores. Exit 1 on any error.

    It changes nothing, and is safe beside the running daemon.
    """
    from ..protocol.wire.fields import as_text
    from .check.diagnosis import diagnose

    findings = []
    for each in diagnose(path):
        findings.append(each)
        if not as_json:
            click.echo(f"{each.level:8}{each.area:8}{as_text(each.message)}")
            if each.advice:
                click.echo(f"{'':16}{each.advice}")
    failed = dict.fromkeys(each.area for each in findings if each.level == "error")
    if as_json:
        document = {"ok": not failed, "findings": [asdict(each) for each in findings]}
        click.echo(json.dumps(document, indent=2))
    if failed:
        raise OperationError(f"something is wrong with: {', '.join(failed)}")


@meshkeyd.command("keep-links")
@_config_option
@click.pass_obj
def keep_links(path: Path) -> None:
    """Carry out `meshkey cutover`, and go back if it is not confirmed. Runs as root."""
    from .cutover import keeper

    keeper.keep_links(path.parent)


def main() -> None:
    run(meshkeyd, "meshkeyd")
