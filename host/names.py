"""Lists of routers, as users type and read them."""

from collections.abc import Sequence


def split_list(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def name_some(names: Sequence[str], most: int = 10) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + f" and {more} more" * (more > 0)


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
