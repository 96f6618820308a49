"""How `meshkeyd check` looks at a broker and at the daemon, without disturbing either.

It never speaks MQTT: a broker allows one connection to a certificate, so ours would throw the
running daemon off. A TLS handshake shows all that a broker would check before that.
"""

import contextlib
import errno
import http.client
import socket
import ssl
import time

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

TIMEOUT_SECONDS = 4.0
# In TLS 1.3 a server judges our certificate after we are done, and says nothing if it is content.
LEAST_VERDICT_SECONDS = 0.5
MAX_METRICS_BYTES = 4 << 20


class Unreachable(Exception):
    """A probe has failed. `code` is that of the finding."""

    def __init__(self, code: str, words: str) -> None:
        super().__init__(words)
        self.code = code


def shake_hands(host: str, port: int, tls: ssl.SSLContext) -> None:
    """Returns if the broker and this router accept each other's certificates."""
    started = time.monotonic()
    with _connect(host, port) as plain:
        try:
            secure = tls.wrap_socket(plain)
        except ssl.SSLCertVerificationError:
            raise Unreachable("foreign", "it shows another network's certificate") from None
        except TimeoutError:
            raise Unreachable("not_tls", "it takes the connection, but is silent") from None
        except OSError:
            raise Unreachable("not_tls", "it answers, but not in TLS 1.3") from None
    with secure:
        secure.settimeout(max(LEAST_VERDICT_SECONDS, 2 * (time.monotonic() - started)))
        try:
            with contextlib.suppress(TimeoutError):
                if not secure.recv(1):
                    raise ConnectionResetError
        except OSError:
            raise Unreachable("not_authorised", "it turns our certificate away") from None


def scrape(host: str, port: int) -> list[Sample]:
    """The daemon's metrics."""
    with contextlib.closing(http.client.HTTPConnection(host, port)) as connection:
        connection.sock = _connect(host, port)
        with contextlib.suppress(OSError, http.client.HTTPException, ValueError):
            connection.request("GET", "/metrics")
            text = connection.getresponse().read(MAX_METRICS_BYTES).decode()
            samples = [s for each in text_string_to_metric_families(text) for s in each.samples]
            if any(each.name == "meshkey_session" for each in samples):
                return samples
    raise Unreachable("not_running", "it gives no metrics of meshkeyd")


def _connect(host: str, port: int) -> socket.socket:
    try:
        return socket.create_connection((host, port), TIMEOUT_SECONDS)
    except (socket.gaierror, UnicodeError):
        raise Unreachable("unknown_host", "its name does not resolve") from None
    except ConnectionRefusedError:
        raise Unreachable("refused", "the connection is refused") from None
    except TimeoutError:
        raise Unreachable("timeout", f"no answer in {TIMEOUT_SECONDS:g} s") from None
    except OSError as error:
        if error.errno in (errno.ENETUNREACH, errno.EHOSTUNREACH):
            raise Unreachable("no_route", "there is no route to it") from None
        raise Unreachable("blocked", f"cannot connect: {error.strerror}") from None
