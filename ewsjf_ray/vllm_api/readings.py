"""What we take from vLLM's `/metrics`."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from math import isfinite

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

_KV_USAGE = ("vllm:kv_cache_usage_perc", "vllm:gpu_cache_usage_perc")
_WAITING = "vllm:num_requests_waiting"
_RUNNING = "vllm:num_requests_running"
_SLEEP = "vllm:engine_sleep_state"
_TOKENS = ("vllm:prompt_tokens_total", "vllm:generation_tokens_total")
_CACHED = "vllm:prompt_tokens_cached_total"
_CACHE = "vllm:cache_config_info"
_WANTED = (*_KV_USAGE, _WAITING, _RUNNING, _SLEEP, *_TOKENS, _CACHED, _CACHE)


@dataclass(frozen=True, slots=True)
class Reading:
    """A field is None where the engine does not give it."""

    kv_usage: float | None = None
    waiting: int | None = None
    tokens: float | None = None
    """Prompt and output tokens processed so far."""
    kv_tokens: int | None = None
    prefix_caching: bool | None = None
    prompt_tokens: float | None = None
    cached_tokens: float | None = None
    """Of those, found in the prefix cache or in host memory."""
    running: int | None = None
    asleep: bool = False
    ranks: dict[int, "Reading"] = field(default_factory=dict, compare=False)
    """Each data-parallel rank's own. The fields above are for the whole server."""


def parse_reading(text: str) -> Reading:
    samples = _samples(text)
    labels = {sample.labels.get("engine", "") for name in _KV_USAGE for sample in samples[name]}
    ranks = {
        int(label): _reading(_of_rank(samples, label))
        for label in labels
        if label.isdecimal() and len(label) < 6
    }
    return replace(_reading(samples), ranks=ranks)


def _of_rank(samples: dict[str, list[Sample]], label: str) -> dict[str, list[Sample]]:
    own = defaultdict(list)
    for name, series in samples.items():
        # The size of the cache is read from all ranks together.
        if name != _CACHE:
            own[name] = [sample for sample in series if sample.labels.get("engine") == label]
    return own


def _reading(samples: dict[str, list[Sample]]) -> Reading:
    running = _total(samples[_RUNNING])
    awake = [sample for sample in samples[_SLEEP] if sample.labels.get("sleep_state") == "awake"]
    usages = [sample.value for sample in samples[_KV_USAGE[0]] or samples[_KV_USAGE[1]]]
    waiting = [sample.value for sample in samples[_WAITING]]
    caches = [sample.labels for sample in samples[_CACHE]]
    caching = caches[0].get("enable_prefix_caching") if caches else None
    return Reading(
        kv_usage=min(sum(usages) / len(usages), 1.0) if usages else None,
        waiting=int(sum(waiting)) if waiting else None,
        tokens=_total([sample for name in _TOKENS for sample in samples[name]]),
        kv_tokens=_kv_tokens(caches) if caches else None,
        prefix_caching={"True": True, "False": False}.get(caching or ""),
        prompt_tokens=_total(samples[_TOKENS[0]]),
        cached_tokens=_total(samples[_CACHED]),
        running=None if running is None else int(running),
        asleep=any(sample.value == 0 for sample in awake),
    )


def _total(samples: list[Sample]) -> float | None:
    return sum(sample.value for sample in samples) if samples else None


def _samples(text: str) -> dict[str, list[Sample]]:
    """Parses only the few lines that we use, of the hundreds that vLLM writes."""
    samples = defaultdict(list)
    for line in text.splitlines():
        if not line.startswith(_WANTED):
            continue
        try:
            (family,) = text_string_to_metric_families(line)
        except (ValueError, IndexError):
            continue
        for sample in family.samples:
            if isfinite(sample.value) and sample.value >= 0:
                samples[sample.name].append(sample)
    return samples


def _kv_tokens(ranks: list[dict[str, str]]) -> int | None:
    """The size in tokens is each rank's own, while the count of blocks is that of all."""

    def number(name: str) -> int:
        return int(ranks[0][name]) if ranks[0].get(name, "").isdecimal() else 0

    in_blocks = number("num_gpu_blocks") * number("block_size")
    return number("kv_cache_size_tokens") * len(ranks) or in_blocks or None
