"""The memory of `meshkey plan` on maps at and past its limits, with 4 GB of address space.

Each map is as wasteful as its format allows: short names, and no two links alike.
"""

import json
import os
import resource
import string
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, product
from pathlib import Path

MESHKEY = Path(sys.executable).with_name("meshkey")
BASE_MB, MULTIPLE, ADDRESS_SPACE = 300, 20, 4 << 30
SHORT = ["".join(each) for each in product(string.ascii_lowercase + string.digits, repeat=3)]


def pairs(count: int, names: list[str] = SHORT) -> Iterator[tuple[str, str]]:
    every = (
        (a, names[(i + step) % len(names)]) for step in range(1, 999) for i, a in enumerate(names)
    )
    return islice(every, count)


def listed(items: Iterable[object]) -> Iterator[str]:
    return ("," * (at > 0) + json.dumps(each, separators=",:") for at, each in enumerate(items))


def csv_tiny() -> Iterator[str]:
    yield "source,target\n"
    yield from (f"{a},{b}\n" for a, b in pairs(4_999_000))


def csv_wide() -> Iterator[str]:
    """One emoji makes Python keep four bytes for each character."""
    yield "source,target,cost,📡\r\n"
    links = enumerate(pairs(4_999_000, [f"router-{n:09}" for n in range(200_000)]))
    yield from (f"{a},{b},{1 + at / 7e6:.7f},roof\r\n" for at, (a, b) in links)


def csv_too_long() -> Iterator[str]:
    yield "source,target,rate_mbps\n"
    yield from (f"r00{a},r00{b},54\n" for a, b in pairs(12_000_000))


def netjson() -> Iterator[str]:
    yield '{"type":"NetworkGraph","label":"📡","nodes":[],"links":['
    yield from listed({"source": a, "target": b, "cost": 1.5} for a, b in pairs(3_000_000))
    yield "]}"


def meshviewer() -> Iterator[str]:
    yield '{"nodes":['
    yield from listed({"node_id": name} for name in SHORT)
    yield '],"links":['
    tqs = {"source_tq": 0.2, "target_tq": 0.4}
    yield from listed({"source": a, "target": b} | tqs for a, b in pairs(2_000_000))
    yield "]}"


def node_link() -> Iterator[str]:
    yield '{"links":['
    yield from listed({"source": a, "target": b} for a, b in pairs(2_400_000))
    yield "]}"


def geojson() -> Iterator[str]:
    places = {name: [at % 216 / 100, at // 216 / 100] for at, name in enumerate(SHORT)}
    lines = (
        {"type": "LineString", "coordinates": [places[a], places[b]]} for a, b in pairs(600_000)
    )
    yield '{"type":"FeatureCollection","features":['
    yield from listed({"type": "Feature", "geometry": each} for each in lines)
    yield "]}"


def graphml() -> Iterator[str]:
    yield "<graphml><graph>"
    yield from (f'<edge source="{a}" target="{b}"/>' for a, b in pairs(2_400_000))
    yield "</graph></graphml>"


def json_junk() -> Iterator[str]:
    yield '{"nodes":['
    yield from ('{"a":"bb","":"cc"},' for _ in range(6_500_000))
    yield "0]}"


CASES = (
    csv_tiny,
    csv_wide,
    csv_too_long,
    netjson,
    meshviewer,
    node_link,
    geojson,
    graphml,
    json_junk,
)


def measure(case: Callable[[], Iterator[str]], path: Path) -> bool:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(case())

    def confine() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))

    words = [MESHKEY, "plan", path, "--cores=1", "--time-limit=0"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, preexec_fn=confine, text=True, **pipes) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    code, size, used = (
        os.waitstatus_to_exitcode(status),
        path.stat().st_size,
        usage.ru_maxrss * 1024,
    )
    met = code in (0, 2) and used <= BASE_MB * 1e6 + MULTIPLE * size
    ending = "planned" if code == 0 else said.splitlines()[-1].rpartition(f"{path}: ")[2]
    print(
        f"{'met' if met else 'MISSED':6} {case.__name__:12} {size / 1e6:4.0f} MB of file, "
        f"{used / 1e6:5.0f} MB of memory, {usage.ru_utime + usage.ru_stime:5.1f} s: {ending}",
        flush=True,
    )
    return met


if __name__ == "__main__":
    chosen = [case for case in CASES if case.__name__ in sys.argv[1:] or not sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        results = [measure(case, Path(folder) / "map") for case in chosen]
    sys.exit(not all(results))
