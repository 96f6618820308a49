"""Gauges whose labels come and go."""

from collections.abc import Iterable

from prometheus_client import Gauge


class Flags:
    """1 for each set of labels that holds. A scrape in between never misses one that stays."""

    def __init__(self, gauge: Gauge) -> None:
        self._gauge = gauge
        self._shown: set[tuple[str, ...]] = set()

    def show(self, labels: Iterable[tuple[str, ...]]) -> None:
        holding = set(labels)
        for each in holding - self._shown:
            self._gauge.labels(*each).set(1)
        for each in self._shown - holding:
            self._gauge.remove(*each)
        self._shown = holding
