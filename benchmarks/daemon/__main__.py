"""Benchmarks of meshkeyd, through mosquitto with TLS. The figures go to build/bench.json."""

import json
import operator
import shutil
import sys
from pathlib import Path

from . import against_release, upkeep

PARTS = {
    "exchange": against_release.exchange,
    "storm": against_release.storm,
    "day": against_release.day,
    "air": against_release.air,
    "reshare": upkeep.reshare,
    "endurance": upkeep.endurance,
    "census": upkeep.census,
}
TARGETS = {
    "air_delay_ratio": (operator.le, 0.7),
    "exchange_bytes_ratio": (operator.le, 0.45),
    "idle_bytes_ratio": (operator.le, 0.3),
    "storm_ratio": (operator.le, 0.6),
    "broker_rss_ratio": (operator.le, 0.7),
    "latency_over_floor": (operator.le, 1.3),
    "first_exchange_after_freeze_seconds": (operator.le, 1),
    "dead_core_slowdown": (operator.le, 1.1),
    "core_rate_over_floor": (operator.ge, 0.6),
    "storm_failed": (operator.le, 0),
    "agent_rss_mb": (operator.le, 48),
    "reshare_seconds": (operator.le, 2),
}
RESULTS, PLACEMENT = Path("build/bench.json"), Path("build/bench-placement.json")


def main() -> None:
    if not shutil.which("mosquitto"):
        sys.exit("These benchmarks need mosquitto on PATH.")
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part {min(unknown)}; there are {', '.join(PARTS)}.")
    results = json.loads(RESULTS.read_text()) if sys.argv[1:] and RESULTS.exists() else {}
    if PLACEMENT.exists():
        results["placement"] = json.loads(PLACEMENT.read_text())
    RESULTS.parent.mkdir(exist_ok=True)
    for part in sys.argv[1:] or PARTS:
        print(part, flush=True)
        for key, value in PARTS[part]().items():
            results[key], verdict = round(value, 3), ""
            if key in TARGETS:
                meets, target = TARGETS[key]
                verdict = f"target {target}: {'met' if meets(value, target) else 'MISSED'}"
            print(f"  {key:38}{results[key]:>10}  {verdict}", flush=True)
        RESULTS.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
