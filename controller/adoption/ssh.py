"""Running a script as root on a router, through the system's `ssh` and the user's own settings."""

import os
import re
import selectors
import shlex
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

from ...host.errors import OperationError
from ...protocol.wire.fields import as_text

MAX_OUTPUT_BYTES = 8 << 20
_SSH_FAILED, _NEEDS_PASSWORD = 255, 77
# What ssh says when it has accepted a host key, or goes on with one that has changed.
_HOST_KEY_NEWS = re.compile(r"Permanently added .*|REMOTE HOST IDENTIFICATION HAS CHANGED")
# The first line of stdin is sudo's password. sudo gets it only if it would ask.
_AS_ROOT = f"""\
export LC_ALL=C
script="PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C
export PATH LC_ALL
$1"
shift
IFS= read -r password
for word; do shift; [ "$word" != @connection ] || word=$SSH_CONNECTION; set -- "$@" "$word"; done
[ "$(id -u)" != 0 ] || exec sh -c "$script" sh "$@"
command -v sudo >/dev/null || {{ echo "$(id -un) is not root, and there is no sudo" >&2; exit 1; }}
! sudo -k -n true 2>/dev/null || exec sudo -n sh -c "$script" sh "$@"
[ -n "$password" ] || exit {_NEEDS_PASSWORD}
printf '%s\\n' "$password" | sudo -k -S -p '' true || exit 1
{{ printf '%s\\n' "$password"; cat; }} | sudo -k -S -p '' sh -c "$script" sh "$@"
"""


class RouterError(Exception):
    """This router cannot be adopted now. The others go on."""


class UnknownHostKey(RouterError):
    pass


class NeedsSudoPassword(RouterError):
    pass


def script(name: str) -> str:
    return files(__package__).joinpath(name).read_text()


@dataclass
class Ssh:
    config: Path | None
    warn: Callable[[str], None]
    sudo_password: str = field(default="", repr=False)
    _asking: set[str] = field(default_factory=set)
    """The hosts whose sudo has asked. No other is sent the password."""

    def run(
        self, host: str, text: str, *arguments: str, stdin: bytes = b"", seconds: float
    ) -> bytes:
        """What the script prints. The argument `@connection` becomes ssh's SSH_CONNECTION."""
        remote = shlex.join(["sh", "-c", _AS_ROOT, "sh", text, *arguments])
        command = [*self._command("BatchMode=yes"), host, remote]
        password = self.sudo_password if host in self._asking else ""
        code, output, errors = _run(command, f"{password}\n".encode() + stdin, seconds)
        for news in _HOST_KEY_NEWS.findall(errors):
            self.warn(f"{host}: ssh says: {as_text(news.strip())}")
        lines = [each for each in errors.splitlines() if not _HOST_KEY_NEWS.search(each)]
        said = as_text("; ".join(filter(str.strip, lines[-3:]))) or f"exit code {code}"
        named = shlex.join([*self._config_words, host])
        if code == _NEEDS_PASSWORD and self.sudo_password and not password:
            self._asking.add(host)
            return self.run(host, text, *arguments, stdin=stdin, seconds=seconds)
        if code == _NEEDS_PASSWORD:
            raise NeedsSudoPassword("sudo wants a password: give --sudo-password-file")
        if code == _SSH_FAILED and "HAS CHANGED" in errors:
            raise RouterError(f"its host key has changed. `ssh {named}` says what to do")
        if code == _SSH_FAILED and "Host key verification failed" in errors:
            raise UnknownHostKey(f"its host key is not known: check it once with `ssh {named}`")
        if code == _SSH_FAILED and "Permission denied" in errors:
            raise RouterError(
                f"ssh cannot log in unasked: use `ssh-copy-id {named}`, or `ssh-add` your key"
            )
        if code:
            raise RouterError(said)
        return output

    def show_host_key(self, host: str) -> None:
        """Let ssh ask on the terminal whether to trust it."""
        subprocess.run([*self._command("BatchMode=no"), host, "true"], stdout=subprocess.DEVNULL)

    @property
    def _config_words(self) -> list[str]:
        return ["-F", str(self.config)] if self.config else []

    def _command(self, mode: str) -> list[str]:
        # At a lower LogLevel, ssh would not say that it has accepted a key.
        options = (mode, "LogLevel=INFO", "ConnectTimeout=30", "ServerAliveInterval=15")
        return ["ssh", *self._config_words, "-T", *(f"-o{each}" for each in options), "--"]


def _run(command: list[str], stdin: bytes, seconds: float) -> tuple[int, bytes, str]:
    """A router may say anything, for ever. And ssh's own helpers may keep its pipes open."""
    reader, writer = os.pipe()  # A file could leave the password on the disk.
    try:
        process = subprocess.Popen(
            command, stdin=reader, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    except FileNotFoundError:
        raise OperationError("adopt needs OpenSSH's ssh: install openssh-client") from None
    finally:
        os.close(reader)
    assert process.stdout and process.stderr
    heard = {process.stdout.fileno(): bytearray(), process.stderr.fileno(): bytearray()}
    unsent, deadline = memoryview(stdin), time.monotonic() + seconds
    os.set_blocking(writer, False)
    with process, os.fdopen(writer, "wb", 0) as pipe, selectors.DefaultSelector() as selector:
        selector.register(writer, selectors.EVENT_WRITE)
        for each in heard:
            selector.register(each, selectors.EVENT_READ)
        try:
            while True:
                ended = process.poll() is not None
                if not (ready := selector.select(0 if ended else 0.05)) and ended:
                    break
                for key, _ in ready:
                    if key.fd == writer:
                        unsent = _feed(writer, unsent)
                        if not unsent:
                            selector.unregister(writer)
                            pipe.close()
                    elif data := os.read(key.fd, 1 << 16):
                        heard[key.fd] += data
                    else:
                        selector.unregister(key.fd)
                if sum(map(len, heard.values())) > MAX_OUTPUT_BYTES:
                    raise RouterError(f"it printed more than {MAX_OUTPUT_BYTES >> 20} MiB")
                if time.monotonic() > deadline:
                    raise RouterError(f"it did not finish in {seconds:g} s")
        finally:
            process.kill()
    output, errors = heard.values()
    return process.returncode, bytes(output), errors.decode(errors="replace")


def _feed(pipe: int, data: memoryview) -> memoryview:
    try:
        return data[os.write(pipe, data) :]
    except BrokenPipeError:
        return data[:0]
