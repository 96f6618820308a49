"""The order of the checks, and those of the config and the daemon."""

import ssl
import stat
from collections.abc import Iterator
from pathlib import Path

from prometheus_client.samples import Sample

from ...host.bundle import BOOTSTRAP_FILE, KEY_FILE, read_password
from ...host.errors import InputError
from ...protocol.router.router import Router
from ...protocol.stored import NewerFormat
from .. import clock
from ..broker.running import why_mosquitto_is_confined
from ..config import load_config, load_credentials, load_tls
from .alarms import check_alarms
from .brokers import check_broker, check_cores
from .clock import check_clock
from .findings import ALARMS, Finding, fault, fine
from .probes import Unreachable, scrape
from .radio import check_radios
from .state import ReadOnlyStore, check_state


def diagnose(path: Path) -> Iterator[Finding]:
    """Invariants that depend on something broken are left out."""
    try:
        config = load_config(path)
    except InputError as error:
        yield fault("config", "bad_config", error.message)
        return
    try:
        identity, root = load_credentials(path.parent)
        tls = load_tls(path.parent)
        if (bootstrap := path.with_name(BOOTSTRAP_FILE)).exists():
            read_password(bootstrap)
    except (InputError, ssl.SSLError) as error:
        yield fault("config", "bad_credentials", str(error))
        yield from check_radios(config)
        return
    yield fine("config", f"{path} is valid, and the certificate is that of {identity.name}")
    if (key := path.with_name(KEY_FILE)).stat().st_mode & stat.S_IROTH:
        yield fault("config", "exposed_key", f"every user may read {key}", "warning")
    if not config.backend:
        yield fault("config", "no_backend", "the key goes nowhere", "warning")

    store, router = ReadOnlyStore(config.state_dir), None
    try:
        router = Router(identity, root, store, now=clock.now(), boot_id=clock.boot_id())
    except InputError as error:
        yield fault("state", "unreadable", error.message)
    except NewerFormat as error:
        yield fault("state", "newer_format", str(error))
    else:
        yield from store.faults
        yield from check_state(router, config.state_dir)

    samples: list[Sample] = []
    where = f"{config.metrics.host}:{config.metrics.port}"
    try:
        samples = scrape(config.metrics.host, config.metrics.port)
    except Unreachable as error:
        yield fault("daemon", "not_running", f"meshkeyd is not at {where}: {error}")
    else:
        yield fine("daemon", f"meshkeyd answers at {where}")
    for text in _labels(samples, "meshkey_problem", "text"):
        yield fault("daemon", "problem", text)
    gauges = {each.name.removeprefix("meshkey_"): each.value for each in samples}

    own = check_broker("broker", "its own broker", config.broker.host, config.broker.port, tls)
    why = why_mosquitto_is_confined(config, path.parent) if own.code == "refused" else None
    yield fault("broker", "confined", why) if why else own
    yield from check_radios(config)
    if router and router.manifest:
        yield from check_clock(router, router.manifest.body, gauges)
        yield from check_cores(router.manifest.body, tls, gauges)
    for code, message in check_alarms(samples):
        area, level = ALARMS[code]
        yield fault(area, code, message, level)


def _labels(samples: list[Sample], name: str, label: str) -> list[str]:
    return [each.labels.get(label, "") for each in samples if each.name == name and each.value]
