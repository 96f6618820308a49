"""wpa_supplicant's control socket: one datagram there, one back."""

import asyncio
import socket
from pathlib import Path

from ..context import BackendError

TIMEOUT_SECONDS = 10.0
ALIVE_POLL_SECONDS = 0.05
MAX_REPLY_BYTES = 1 << 16


class NotListening(BackendError):
    """The socket is not there, or not yet ours to use: wpa_supplicant may be starting."""


class Supplicant:
    """One interface of wpa_supplicant. An error names a command, and never its arguments."""

    def __init__(self, control_dir: Path, interface: str) -> None:
        self.interface = interface
        self._path = control_dir / interface

    async def ask(self, command: str, *arguments: str) -> str:
        """Each request has its own socket, so no restart or late reply can confuse the next."""
        loop = asyncio.get_running_loop()
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.setblocking(False)
                link.bind("")  # an abstract address, which needs no folder that both can write to
                link.connect(str(self._path))
                inode = self._path.stat().st_ino
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await loop.sock_sendall(link, " ".join((command, *arguments)).encode())
                    reply = await self._reply(link, inode)
        except TimeoutError:
            raise self.error(f"wpa_supplicant does not answer {command}") from None
        except (FileNotFoundError, ConnectionRefusedError):
            raise self.error(f"no wpa_supplicant listens at {self._path}", NotListening) from None
        except PermissionError:
            raise self.error(
                f"may not use {self._path}: name meshkeyd's group in ctrl_interface", NotListening
            ) from None
        except OSError as error:
            raise self.error(f"{self._path}: {error.strerror or error}") from None
        if reply == b"UNKNOWN COMMAND\n":
            raise self.error(f"this wpa_supplicant was built without {command}")
        return reply.decode(errors="replace").removesuffix("\n")

    async def _reply(self, link: socket.socket, inode: int) -> bytes:
        """Nothing tells of a wpa_supplicant that ends unanswered, and the next needs the key."""
        reply = asyncio.create_task(asyncio.get_running_loop().sock_recv(link, MAX_REPLY_BYTES))
        try:
            while not (await asyncio.wait([reply], timeout=ALIVE_POLL_SECONDS))[0]:
                link.connect(str(self._path))  # refused, if it has left only its file behind
                if self._path.stat().st_ino != inode:
                    raise ConnectionRefusedError
            return reply.result()
        finally:  # The loop must let go of the socket before that is closed.
            reply.cancel()
            await asyncio.wait([reply])

    async def order(self, command: str, *arguments: str) -> None:
        if await self.ask(command, *arguments) != "OK":
            raise self.error(f"wpa_supplicant refused {command}")

    async def status(self) -> dict[str, str]:
        return _fields(await self.ask("STATUS"))

    async def table(self, command: str, columns: int) -> list[list[str]]:
        """The rows under the heading. Text from the air arrives with tabs and newlines escaped."""
        rows = [line.split("\t") for line in (await self.ask(command)).split("\n")[1:]]
        return [row for row in rows if len(row) == columns]

    async def station_after(self, mac: str | None) -> tuple[str, dict[str, str]] | None:
        """The first or the next one. wpa_supplicant asks the driver, and waits for it."""
        reply = await (self.ask("STA-NEXT", mac) if mac else self.ask("STA-FIRST"))
        found, _, rest = reply.partition("\n")
        return (found, _fields(rest)) if rest else None

    async def only_network(self, mode: str) -> tuple[str, str]:
        """The id and the name of the network block that has this mode."""
        found = [
            (network, ssid)
            for network, ssid, *_ in await self.table("LIST_NETWORKS", 4)
            if await self.ask("GET_NETWORK", network, "mode") == mode
        ]
        if len(found) != 1:
            raise self.error(f"wpa_supplicant needs one network with mode={mode}, not {len(found)}")
        return found[0]

    def error(self, text: str, kind: type[BackendError] = BackendError) -> BackendError:
        return kind(f"{self.interface}: {text}")


def number(text: str, default: int) -> int:
    try:
        return int(text)
    except ValueError:
        return default


def _fields(reply: str) -> dict[str, str]:
    return dict(line.split("=", 1) for line in reply.split("\n") if "=" in line)
