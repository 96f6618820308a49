"""The names of the files in a router's bundle, which the controller writes, and the usual ports."""

from pathlib import Path

from .errors import InputError
from .files import read_text

BROKER_PORT = 1883
METRICS_PORT = 9718
CONFIG_FILE = "meshkeyd.toml"
KEY_FILE = "router.key"
CERTIFICATE_FILE = "router.crt"
ROOT_FILE = "root.crt"
BOOTSTRAP_FILE = "bootstrap.key"
MANIFEST_FILE = "manifest.bin"


def read_password(path: Path) -> bytes:
    password = read_text(path).strip("\r\n")
    if not password or not password.isprintable() or len(password) > 256:
        raise InputError(f"{path} must hold a password: one line of 1 to 256 characters")
    return password.encode()
