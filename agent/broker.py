"""Runs a router's own broker: mosquitto if it is on PATH, else the embedded amqtt."""

import asyncio
import logging
import os
import shutil
import signal

from .config import Config
from .errors import OperationError
from .files import write_private

# Far above any message, so that the daemon sees and counts most oversized ones itself.
MAX_PACKET_BYTES = 1 << 20


def run_broker(config: Config) -> None:
    if (mosquitto := shutil.which("mosquitto")) is None:
        asyncio.run(_run_embedded(config))
        return
    lines = [
        f"listener {config.broker.port} {config.broker.listen or ''}",
        "allow_anonymous true",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_PACKET_BYTES}",
        "connection_messages false",
    ]
    config.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = config.state_dir / "mosquitto.conf"
    write_private(path, "".join(f"{line.strip()}\n" for line in lines).encode())
    os.execv(mosquitto, [mosquitto, "-c", str(path)])


async def _run_embedded(config: Config) -> None:
    try:
        from amqtt.broker import Broker
        from amqtt.errors import BrokerError
    except ImportError:
        raise OperationError("there is no broker to run: install mosquitto") from None
    for noisy in ("amqtt", "transitions"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    bind = f"{config.broker.listen or '0.0.0.0'}:{config.broker.port}"
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker({"listeners": {"default": {"type": "tcp", "bind": bind}}, "plugins": anonymous})
    try:
        await broker.start()
    except BrokerError as error:
        raise OperationError(f"cannot listen on {bind}: {error.__cause__ or error}") from None
    # It stores nothing, so it may end at once.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    await asyncio.Event().wait()
