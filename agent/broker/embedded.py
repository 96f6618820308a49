"""amqtt, held to the rules that mosquitto gets from its config. It is for trials."""

import asyncio
import logging
import re
import signal
from pathlib import Path
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.contexts import Action
from amqtt.errors import BrokerError, MQTTError
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler

from ...host.bundle import CERTIFICATE_FILE, KEY_FILE, ROOT_FILE
from ...host.errors import OperationError
from ...host.mqtt.sockets import tls_context
from ...protocol.limits import MAX_PACKET_BYTES
from .. import config
from ..notify import notify

ACL_SECONDS = 0.5


class _Limited(StreamReaderAdapter):  # type: ignore[misc]
    """amqtt asks for a payload in one piece, of the length that the packet's header gives."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__(reader)
        self._writer = writer

    async def read(self, n: int = -1) -> bytes:
        if not 0 <= n <= MAX_PACKET_BYTES:
            self._writer.transport.abort()
            self._reader.set_exception(ConnectionResetError("a packet over the limit"))
        data: bytes = await super().read(n)
        return data


class _Guarded(Broker):  # type: ignore[misc]
    """Its plugins are asked too late, once a client has taken over another's session."""

    revoked: frozenset[str] = frozenset()

    def __init__(self, bind: str, folder: Path) -> None:
        files = (folder / ROOT_FILE, folder / CERTIFICATE_FILE)
        self._tls = tls_context(*files, folder / KEY_FILE, server=True)
        listener = {"type": "tcp", "bind": bind, "ssl": True}
        super().__init__({"listeners": {"default": listener}, "plugins": {}})

    def _create_ssl_context(self, _: object) -> object:
        return self._tls

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        ends = _Limited(reader, writer), StreamWriterAdapter(writer)
        await self._client_connected(listener_name, *ends)

    async def _initialize_client_session(self, reader: Any, writer: Any, *_: object) -> Any:
        handler, session = await BrokerProtocolHandler.init_from_connect(
            reader, writer, self.plugins_manager
        )
        ((_, name),) = session.ssl_object.getpeercert()["subject"][0]
        if name in self.revoked:
            await writer.close()
            raise MQTTError(f"{name} is revoked")
        session.client_id, session.clean_session, session.will_flag = name, True, False
        session.parent = 0
        await self._cleanup_session(name)
        return handler, session

    async def _authenticate(self, *_: object) -> bool:
        return True  # by its certificate

    async def _topic_filtering(self, session: Any, topic: str, action: Action) -> bool:
        parts, name = topic.split("/"), session.client_id
        if name in self.revoked or len(parts) != 4 or parts[0] != "meshkey":
            return False
        sender, receiver = {"to": parts[:1:-1], "from": parts[2:]}.get(parts[1], (None, None))
        return bool(name == (sender if action == Action.PUBLISH else receiver))

    async def retain_message(self, *_: object) -> None:
        pass


async def serve(settings: config.Broker, folder: Path, acl: Path) -> None:
    for noisy in ("amqtt", "transitions"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    host = settings.listen or "0.0.0.0"
    bind = f"[{host}]:{settings.port}" if ":" in host else f"{host}:{settings.port}"
    broker = _Guarded(bind, folder)
    try:
        await broker.start()
    except BrokerError as error:
        raise OperationError(f"cannot listen on {bind}: {error.__cause__ or error}") from None
    notify("READY=1")
    # It stores nothing, so it may end at once.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    while True:
        broker.revoked = frozenset(re.findall(r"^user (.+)$", acl.read_text(), re.MULTILINE))
        await asyncio.sleep(ACL_SECONDS)
