"""Back ends: where a router's key goes."""

import asyncio
import contextlib
import os
import signal
from typing import Protocol

from ..protocol.keyring import Key
from .config import CommandBackend, FileBackend
from .files import write_private


class BackendError(Exception):
    """The key could not be put to use just now. The message holds no secret."""


class Backend(Protocol):
    async def install(self, key: Key) -> None:
        """Put `key` to use. After `BackendError` or `OSError` it is called again."""


class KeyFile:
    def __init__(self, settings: FileBackend) -> None:
        self._path = settings.path

    async def install(self, key: Key) -> None:
        write_private(self._path, f"{key.password}\n".encode())


class KeyCommand:
    """Runs a program with the key on its stdin. Its output could hold the key, so is discarded."""

    def __init__(self, settings: CommandBackend) -> None:
        self._settings = settings

    async def install(self, key: Key) -> None:
        command, timeout = self._settings.command, self._settings.timeout_seconds
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            async with asyncio.timeout(timeout):
                await process.communicate(f"{key.password}\n".encode())
        except TimeoutError:
            raise BackendError(f"{command[0]} did not finish in {timeout:g} s") from None
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        if process.returncode:
            raise BackendError(f"{command[0]} exited with {process.returncode}")


def build(settings: FileBackend | CommandBackend) -> Backend:
    return KeyFile(settings) if isinstance(settings, FileBackend) else KeyCommand(settings)
