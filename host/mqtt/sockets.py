"""The TLS connection under MQTT, made without blocking."""

import asyncio
import contextlib
import socket
import ssl
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any

CONNECT_SECONDS = 5.0
HANDSHAKE_SECONDS = 30.0
# Data that is not acknowledged in this time ends the connection: it was half open.
UNACKNOWLEDGED_SECONDS = 15
# DSCP CS6, which Linux puts in Wi-Fi's voice queue.
TRAFFIC_CLASS = 0xC0


def tls_context(
    root: Path, certificate: Path, key: Path, *, server: bool = False, password: bytes | None = None
) -> ssl.SSLContext:
    """Each end shows a certificate from the operator. Which one does not matter to a client."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(root)
    context.load_cert_chain(certificate, key, password)
    return context


async def dial(host: str, port: int) -> socket.socket:
    *others, last = await _resolve(host, port)
    for each in others:
        with contextlib.suppress(OSError):
            return await _dial(each[0], each[4])
    return await _dial(last[0], last[4])


async def secure(
    tcp: socket.socket, tls: ssl.SSLContext, ticket: ssl.SSLSession | None = None
) -> ssl.SSLSocket:
    """Takes `tcp` over, and closes it on failure."""
    with tcp, contextlib.ExitStack() as failing:
        wrapped = tls.wrap_socket(tcp, do_handshake_on_connect=False, session=ticket)
        failing.enter_context(wrapped)
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            await _shake_hands(wrapped)
        failing.pop_all()
    return wrapped


async def _resolve(host: str, port: int) -> list[Any]:
    """A name takes a thread of its own, so that a dead resolver holds up nothing, nor our exit."""
    with contextlib.suppress(socket.gaierror):
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    found: Future[list[Any]] = Future()
    found.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            found.set_result(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        except OSError as error:
            found.set_exception(error)

    threading.Thread(target=look_up, daemon=True).start()
    return await asyncio.wrap_future(found)


async def _dial(family: int, address: Any) -> socket.socket:
    with contextlib.ExitStack() as failing:
        tcp = failing.enter_context(socket.socket(family))
        tcp.setblocking(False)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNACKNOWLEDGED_SECONDS * 1000)
        if family == socket.AF_INET6:
            tcp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, TRAFFIC_CLASS)
        else:
            tcp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, TRAFFIC_CLASS)
        async with asyncio.timeout(CONNECT_SECONDS):
            await asyncio.get_running_loop().sock_connect(tcp, address)
        failing.pop_all()
    return tcp


async def _shake_hands(wrapped: ssl.SSLSocket) -> None:
    loop = asyncio.get_running_loop()
    while True:
        try:
            return wrapped.do_handshake()
        except ssl.SSLWantReadError:
            watch, unwatch = loop.add_reader, loop.remove_reader
        except ssl.SSLWantWriteError:
            watch, unwatch = loop.add_writer, loop.remove_writer
        ready = asyncio.Event()
        watch(wrapped.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            unwatch(wrapped.fileno())
