"""What delay the routers of one mesh will see, beside what the planner's model says."""

import random
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from ...host.errors import InputError
from ...protocol.wire.manifest import check_size
from .channel import MESSAGE_HEADERS, IdealChannel, SharedChannel
from .exchanges import delays, loaded_channel
from .network import Network
from .service import RealService, recorded_exchange

# Unless told otherwise, a router asks up to 10 times, within about this many exchanges in all.
USUAL_EXCHANGES = 400
# Background traffic runs on the whole mesh during every exchange. The product of the two is the
# work to do, and this much takes about ten minutes at a light load.
MAX_ROUTERS_TIMES_EXCHANGES = 5_000_000

Track = Callable[[Iterator[float | None], int], Iterable[float | None]]


@dataclass(frozen=True)
class RouterDelay:
    name: str
    role: str
    mean_ms: float | None
    max_ms: float | None
    failed: int
    model_ms: float


@dataclass(frozen=True)
class Forecast:
    """Means and maxima are of the exchanges that succeeded, and None if there were none."""

    cores: list[str]
    threshold: int
    routers: int
    exchanges: int
    failed: int
    mean_ms: float | None
    max_ms: float | None
    model_mean_ms: float
    model_max_ms: float
    request_bytes: int
    answer_bytes: int
    load_mbps: float
    load_carried: float | None
    """The share of the background packets that got through."""
    delays: list[RouterDelay]
    """Routers that failed come first, and then the slowest."""


def forecast(
    network: Network,
    core_names: Sequence[str],
    threshold: int,
    *,
    load_mbps: float = 0.0,
    ideal: bool = False,
    asks_all: bool = False,
    rounds: int | None = None,
    sample: int | None = None,
    seed: int = 1,
    track: Track = lambda results, total: results,
) -> Forecast:
    if ideal and load_mbps:
        raise InputError("load has no effect on an ideal channel: leave out --ideal or --load")
    cores, size = _check_cores(network, core_names, threshold), len(network.names)
    routers = random.Random(seed).sample(range(size), min(sample or size, size))
    askers = routers * (rounds or min(max(USUAL_EXCHANGES // len(routers), 1), 10))
    if load_mbps and size * len(askers) > MAX_ROUTERS_TIMES_EXCHANGES:
        raise InputError(
            f"{len(askers)} exchanges under load on {size} routers would take too long: bring them "
            f"down to {MAX_ROUTERS_TIMES_EXCHANGES // size} with --sample or --rounds"
        )
    channel = IdealChannel(network) if ideal else loaded_channel(network, load_mbps, seed)
    service = RealService(network, cores, threshold, asks_all=asks_all)
    results = list(track(delays(network, channel, service, askers), len(askers)))
    each_router = [
        RouterDelay(
            network.names[router],
            "core" if router in cores else "generic",
            *_summary(results[turn :: len(routers)]),
            model_ms(network, router, cores, threshold, asks_all),
        )
        for turn, router in enumerate(routers)
    ]
    mean, longest, failed = _summary(results)
    request_bytes, answer_bytes = message_bytes(asks_all)
    return Forecast(
        cores=list(core_names),
        threshold=threshold,
        routers=size,
        exchanges=len(results),
        failed=failed,
        mean_ms=mean,
        max_ms=longest,
        model_mean_ms=statistics.fmean(each.model_ms for each in each_router),
        model_max_ms=max(each.model_ms for each in each_router),
        request_bytes=request_bytes,
        answer_bytes=answer_bytes,
        load_mbps=load_mbps,
        load_carried=channel.share_carried if isinstance(channel, SharedChannel) else None,
        delays=sorted(each_router, key=lambda d: (-d.failed, -(d.mean_ms or 0), d.name)),
    )


def message_bytes(asks_all: bool) -> tuple[int, int]:
    """A request and an answer, as they are on the air."""
    request, answer = recorded_exchange(asks_all)
    return len(request) + MESSAGE_HEADERS, len(answer) + MESSAGE_HEADERS


def check_service(cores: int, threshold: int) -> None:
    """The daemon's code runs only a service that could be deployed."""
    try:
        check_size(cores, threshold)
    except ValueError as error:
        raise InputError(str(error)) from None


def _check_cores(network: Network, names: Sequence[str], threshold: int) -> list[int]:
    for name in names:
        if name not in network:
            raise InputError(f"{name!r} is not a router in the same part of the map as the others")
        if names.count(name) > 1:
            raise InputError(f"{name!r} is named twice as a core")
    check_service(len(names), threshold)
    return [network.numbers[name] for name in names]


def _summary(results: Sequence[float | None]) -> tuple[float | None, float | None, int]:
    done = [each for each in results if each is not None]
    return statistics.fmean(done) if done else None, max(done, default=None), results.count(None)


def model_ms(
    network: Network, router: int, cores: Sequence[int], threshold: int, asks_all: bool
) -> float:
    """To the t-th nearest core and back, with the real sizes, if no packet waits for another."""
    sizes = message_bytes(asks_all)
    return sorted(network.round_trip_ms(router, core, sizes) for core in cores)[threshold - 1]
