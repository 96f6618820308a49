"""A router's own broker: mosquitto if it is on PATH, else the embedded amqtt.

Clients show a certificate from the operator, and are known by the name in it. Each may use only the
topics that carry its own name. The daemon adds the revoked routers to the ACL file.
"""

import asyncio
import contextlib
import os
import pwd
import re
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path

from ...crypto.identity import OPERATOR_PREFIX
from ...host.bundle import CERTIFICATE_FILE, KEY_FILE, ROOT_FILE
from ...host.errors import InputError, OperationError
from ...host.files import allow_many_files, write_private
from ...protocol.limits import MAX_PACKET_BYTES
from ..config import Config, load_credentials
from .apparmor import why_confined

CONFIG_FILE = "mosquitto.conf"
TLS_FILE = "mosquitto.openssl"
ACL_FILE = "mosquitto.acl"
ACL_PLUGIN = "mosquitto_acl_file.so"

_PATTERNS = """\
pattern write meshkey/to/+/%u
pattern read meshkey/to/%u/+
pattern write meshkey/from/%u/+
pattern read meshkey/from/+/%u
"""
# A client resumes its session with one ticket. The usual second would only cost air time.
_ONE_TICKET = """\
openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = tls
[tls]
NumTickets = 1
"""


def run_broker(config: Config, folder: Path) -> None:
    load_credentials(folder)
    config.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (acl := config.state_dir / ACL_FILE).exists():
        write_private(acl, _PATTERNS.encode())
    allow_many_files()
    if mosquitto := shutil.which("mosquitto"):
        path = config.state_dir / CONFIG_FILE
        _write_if_changed(path, _mosquitto_config(config, folder.absolute(), mosquitto))
        if why := why_mosquitto_is_confined(config, folder):
            raise OperationError(why)
        _write_if_changed(config.state_dir / TLS_FILE, _ONE_TICKET)
        os.environ.setdefault("OPENSSL_CONF", str(config.state_dir / TLS_FILE))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until mosquitto has its own handler
        os.execv(mosquitto, [mosquitto, "-c", str(path.resolve())])
    try:
        from .embedded import serve
    except ImportError:
        raise OperationError("there is no broker to run: install mosquitto") from None
    asyncio.run(serve(config.broker, folder, acl))


def shut_out(state_dir: Path, listed: Iterable[str], is_revoked: Callable[[str], bool]) -> None:
    """Deny every topic to the `listed`, at the broker that `run_broker` runs, if there is one.

    A manifest does not spell out its older revocations, so names that were listed earlier stay.
    """
    acl = state_dir / ACL_FILE
    earlier = re.findall(r"(?m)^user (.+)$", acl.read_text("latin-1")) if acl.exists() else []
    revoked = {*listed, *(n for n in earlier if n.startswith(OPERATOR_PREFIX) or is_revoked(n))}
    denials = "".join(f"\nuser {name}\ntopic deny #\n" for name in sorted(revoked))
    if (denials or acl.exists()) and _write_if_changed(acl, _PATTERNS + denials):
        _reload_mosquitto(state_dir / CONFIG_FILE)


def why_mosquitto_is_confined(config: Config, folder: Path) -> str | None:
    """The cause and the cure, if AppArmor keeps it from the credentials or from its config."""
    if not (mosquitto := shutil.which("mosquitto")):
        return None
    credentials = [folder / each for each in (ROOT_FILE, CERTIFICATE_FILE, KEY_FILE)]
    trials = [folder / ROOT_FILE, config.state_dir / ACL_FILE]
    return why_confined(mosquitto, trials, [*credentials, config.state_dir / "mosquitto.*"])


def _acl_lines(mosquitto: str, acl: Path) -> list[str]:
    """mosquitto 2.1 has moved the option into a plugin, and 3.0 is to drop the option."""
    usage = subprocess.run([mosquitto, "-h"], stdin=subprocess.DEVNULL, capture_output=True).stdout
    found = re.search(rb"version (\d+)\.(\d+)", usage)
    version = (int(found[1]), int(found[2])) if found else (2, 0)
    if version >= (2, 1):
        prefix = Path(mosquitto).resolve().parent.parent
        for folder in ("lib", "lib64", "lib/*-linux-*", "lib/mosquitto", "lib/*-linux-*/mosquitto"):
            for plugin in prefix.glob(f"{folder}/{ACL_PLUGIN}"):
                return [f"plugin {plugin}", f"plugin_opt_acl_file {acl}"]
        if version >= (3, 0):
            raise OperationError(f"{mosquitto} needs {ACL_PLUGIN}: install it in {prefix / 'lib'}")
    return [f"acl_file {acl}"]


def _mosquitto_config(config: Config, folder: Path, mosquitto: str) -> str:
    if not f"{folder}{config.state_dir}".isprintable():
        raise InputError("mosquitto cannot be given a path with a control character in it")
    lines = [
        f"listener {config.broker.port} {config.broker.listen or ''}",
        f"cafile {folder / ROOT_FILE}",
        f"certfile {folder / CERTIFICATE_FILE}",
        f"keyfile {folder / KEY_FILE}",
        "tls_version tlsv1.3",
        "require_certificate true",
        "use_identity_as_username true",
        "use_username_as_clientid true",
        *_acl_lines(mosquitto, config.state_dir / ACL_FILE),
        "retain_available false",
        "max_qos 0",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_PACKET_BYTES}",
        "connection_messages false",
    ]
    if os.geteuid() == 0:  # else it would turn into a user who cannot read the key
        lines.append(f"user {pwd.getpwuid(0).pw_name}")
    return "".join(f"{line.strip()}\n" for line in lines)


def _write_if_changed(path: Path, text: str) -> bool:
    """So a broker also starts on a disk that is full or read-only."""
    if path.exists() and path.read_bytes() == text.encode():
        return False
    write_private(path, text.encode())
    return True


def _reload_mosquitto(config: Path) -> None:
    """It is known by its command line, which cannot go stale as a pid file does."""
    ending = b"mosquitto\0-c\0" + os.fsencode(config.resolve()) + b"\0"
    for command_line in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            if command_line.read_bytes().endswith(ending):
                os.kill(int(command_line.parent.name), signal.SIGHUP)
