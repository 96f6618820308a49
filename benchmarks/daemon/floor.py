"""What no implementation could avoid: bare MQTT, and the cryptographic calls."""

import asyncio
import contextlib
import multiprocessing
import time
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from statistics import median

from meshkey.agent.config import load_tls
from meshkey.crypto import bls, sealing
from meshkey.crypto.identity import Authority, Subject
from meshkey.host.mqtt.client import Client
from meshkey.host.mqtt.sockets import dial, secure


@contextlib.asynccontextmanager
async def bare_client(
    folder: Path, port: int, topic: str, on_message: Callable[[str, bytes], object]
) -> AsyncIterator[Client]:
    client = Client(await secure(await dial("127.0.0.1", port), load_tls(folder)), folder.name, 60)
    try:
        await client.open([topic], on_message)
        yield client
    finally:
        client.close()


def _echo(folder: Path, port: int, size: int) -> None:
    async def main() -> None:
        def answer(topic: str, _: bytes) -> None:
            client.post(f"meshkey/from/{folder.name}/{topic.rpartition('/')[2]}", bytes(size))

        async with bare_client(folder, port, f"meshkey/to/{folder.name}/+", answer) as client:
            await client.until_lost()

    asyncio.run(main())


@contextlib.contextmanager
def echo(folder: Path, port: int, size: int) -> Iterator[int]:
    """A process that answers everything with `size` bytes. Gives its id."""
    process = multiprocessing.get_context("spawn").Process(target=_echo, args=(folder, port, size))
    process.start()
    try:
        assert process.pid is not None
        yield process.pid
    finally:
        process.kill()
        process.join()


def crypto_seconds(threshold: int, pause: float = 0.0) -> tuple[float, float]:
    """The asker's calls, and one core's. Cores work side by side, so one counts.

    They run back to back, or else each after a `pause`, in which the processor's caches go cold.
    """
    me, message, recipient = Authority.create().new_router("a"), bytes(100), sealing.Recipient()
    subject, signature = Subject("a", me.public_key), me.sign("m", message)
    box, key = sealing.seal(recipient.public_key, bytes(55), b""), bls.public_key(7)
    # Equal shares make a constant polynomial, whose partials combine as any do.
    partials = dict.fromkeys(range(1, threshold + 1), bls.sign(7, message))

    def asker() -> None:
        sealing.Recipient()
        me.sign("m", message)
        for _ in range(threshold):
            subject.verify("m", message, signature)
            recipient.open(box, b"")
        assert bls.verify(key, message, bls.combine(partials))

    def core() -> None:
        subject.verify("m", message, signature)
        sealing.seal(recipient.public_key, bytes(55), b"")
        me.sign("m", message)

    return _median_seconds(asker, pause), _median_seconds(core, pause)


def _median_seconds(work: Callable[[], None], pause: float) -> float:
    times = []
    for _ in range(20 if pause else 100):
        if pause:
            time.sleep(pause)
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return median(times)
