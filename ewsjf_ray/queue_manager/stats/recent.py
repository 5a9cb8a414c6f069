"""The last few minutes of traffic, summarised for the status route and the live page."""

from collections import Counter, deque
from collections.abc import Iterable
from math import ceil, log2
from typing import Any

from ewsjf_ray.learning.timings import SHORT_TOKENS
from ewsjf_ray.queue_manager.stats.record import Record

LENGTH_CLASSES = ("short", "long")
WINDOW_S = 60.0
KEPT_REQUESTS = 4096
KEPT_SAMPLES = 90
BINS_PER_DOUBLING = 6


def length_class(prompt_tokens: int) -> str:
    """`short` or `long`. The boundary is fixed, so that figures compare across policies."""
    return "short" if prompt_tokens <= SHORT_TOKENS else "long"


def _percentile(ordered: list[float], share: float) -> float | None:
    return round(ordered[ceil(share * len(ordered)) - 1], 4) if ordered else None


def _bin_start(index: int) -> int:
    return ceil(2 ** (index / BINS_PER_DOUBLING))


class Recent:
    def __init__(self) -> None:
        self._bins: deque[int] = deque(maxlen=KEPT_REQUESTS)
        self._ttfts: dict[str, deque[tuple[float, float]]] = {
            name: deque(maxlen=KEPT_REQUESTS) for name in LENGTH_CLASSES
        }
        self._tpots: deque[tuple[float, float]] = deque(maxlen=KEPT_REQUESTS)
        self._samples: deque[tuple[float, dict[str, Any]]] = deque(maxlen=KEPT_SAMPLES)
        self._unsampled: dict[str, list[float]] = {name: [] for name in LENGTH_CLASSES}

    def observe(self, record: Record, now: float) -> None:
        if (length := record.expected_uncached_tokens) is not None:
            self._bins.append(int(log2(max(length, 1)) * BINS_PER_DOUBLING))
        # Batch work waits by design, and would hide how everything else is served.
        if record.streamed and record.ttft_s is not None and record.priority != "batch":
            name = length_class(record.prompt_tokens or 0)
            self._ttfts[name].append((now, record.ttft_s))
            self._unsampled[name].append(record.ttft_s)
            if record.tpot_s is not None:
                self._tpots.append((now, record.tpot_s))

    def sample(self, waiting: int, in_flight: int, now: float) -> None:
        """Adds a point to the timeline, with the median TTFTs since the last one."""
        point: dict[str, Any] = {"waiting": waiting, "in_flight": in_flight}
        for name, ttfts in self._unsampled.items():
            point[f"{name}_ttft_s"] = _percentile(sorted(ttfts), 0.5)
            ttfts.clear()
        self._samples.append((now, point))

    def summary(self, now: float) -> dict[str, Any]:
        return {
            "window_s": WINDOW_S,
            "short_tokens": SHORT_TOKENS,
            "ttft": {name: _latency(self._ttfts[name], now) for name in LENGTH_CLASSES},
            "tpot": _latency(self._tpots, now),
            "lengths": [
                {"min_len": _bin_start(index), "max_len": _bin_start(index + 1), "count": count}
                for index, count in sorted(Counter(self._bins).items())
            ],
            "timeline": [{"age_s": round(now - at, 1), **point} for at, point in self._samples],
        }


def _latency(timed: Iterable[tuple[float, float]], now: float) -> dict[str, float | None]:
    ordered = sorted(seconds for at, seconds in timed if now - at <= WINDOW_S)
    return {
        "count": len(ordered),
        "p50_s": _percentile(ordered, 0.5),
        "p99_s": _percentile(ordered, 0.99),
    }
