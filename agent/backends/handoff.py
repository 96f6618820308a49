"""The back ends that hand each key to something else: a file, or a command."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from ...host.files import write_private
from ...protocol.keyring import Key
from ..relay import Relay
from ..table import Table, Word
from .context import BackendContext, BackendError

RETRY_SECONDS = 2.0


class HandoffBackend(Table, frozen=True):
    """Calls `install` with each new key, and again until that succeeds."""

    @property
    def relay(self) -> Relay:
        """It knows of no interface."""
        return Relay()

    async def install(self, key: Key) -> None:
        raise NotImplementedError

    async def run(self, context: BackendContext) -> None:
        installed = None
        while True:
            if (key := context.key_state.ring.current) is None or key == installed:
                await context.changed()
                continue
            try:
                await self.install(key)
            except (BackendError, OSError) as error:
                context.note(str(error))
                await asyncio.sleep(RETRY_SECONDS)
            else:
                installed = key
                context.note(None)


class FileBackend(HandoffBackend, frozen=True, tag="file"):
    path: Path

    async def install(self, key: Key) -> None:
        write_private(self.path, f"{key.password}\n".encode())


class CommandBackend(HandoffBackend, frozen=True, tag="command"):
    """Runs a program with the key on its stdin. Its output could hold the key, so is discarded."""

    command: Annotated[tuple[Word, ...], Meta(min_length=1)]
    timeout_seconds: Annotated[float, Meta(gt=0, le=3600)] = 30

    async def install(self, key: Key) -> None:
        command, timeout = self.command, self.timeout_seconds
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.DEVNULL,
            env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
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
