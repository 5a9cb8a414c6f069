"""The Prometheus metrics, which only the queue manager sets. Ray exports them as `ray_ewsjf_*`.

Counters and histograms live as long as the node, so their labels come from fixed sets. A queue or
an engine labels only gauges, which Ray drops once they are no longer set.
"""

import sys
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from ray.serve.metrics import Counter, Gauge, Histogram

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.stats.recent import length_class
from ewsjf_ray.queue_manager.stats.record import Record

SECONDS = [0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 0.75, 1, 2, 3, 5, 10, 20, 30, 60, 120, 300, 600]
TOKEN_SECONDS = [0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.065, 0.08, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2]
NO_MODEL = "none"
"""The label of a call that ended before its model was known."""

# Name: (field of the status, help).
APPLICATION_GAUGES = {
    "waiting_bytes": ("waiting_bytes", "Size of the bodies that wait."),
    "routers": ("routers", "Routers that are connected to the queue manager."),
}
MODEL_GAUGES = {
    "waiting": ("waiting", "Requests in the queues."),
    "in_flight": ("in_flight", "Requests that hold a lease on an engine."),
    "policy_version": ("policy_version", "Version of the policy in force."),
    "slo_attainment_ratio": ("slo_attainment", "Recent requests that met the SLO."),
}
DERIVED_GAUGES = {
    "engines_ready": ("ready", "Engines that take new requests."),
    "policy_reward": ("reward", "Eq. 5 for the policy in force."),
}
QUEUE_GAUGES = {
    "queue_waiting": ("waiting", "Requests in the queue."),
    "queue_oldest_wait_seconds": ("oldest_wait_s", "Age of the queue's oldest request."),
    "queue_score": ("score", "Eq. 1 for the queue's oldest request."),
    "queue_mean_length_tokens": ("mean_length", "Mean prompt length of the queue."),
}
ENGINE_GAUGES = {
    "engine_in_flight": ("in_flight", "Requests on the engine."),
    "engine_prefill_tokens": ("prefill_tokens", "Prompt tokens that the engine has in prefill."),
    "engine_kv_tokens": ("kv_tokens", "KV cache in use or promised."),
    "engine_kv_capacity_tokens": ("kv_capacity", "Size of the KV cache."),
    "engine_warm_tokens": ("warm_tokens", "Idle cached tokens that cold requests must leave."),
    "engine_cache_capacity_tokens": ("cache_capacity", "What the prefix cache is taken to keep."),
}
CACHE_GAUGES = {
    "cache_horizon_seconds": ("horizon_s", "How long an idle context is kept warm."),
    "cache_warm_contexts": ("warm_contexts", "Idle contexts that are kept warm."),
    "cache_waiting_contexts": ("waiting_contexts", "Cold requests in the queues."),
    "cache_expected_hit_ratio": ("expected_hit_share", "Cached prompt tokens, by the mirror."),
    "cache_real_hit_ratio": ("real_hit_share", "Cached prompt tokens, by vLLM's own count."),
}


class _Tally:
    """A counter that adds up in Python, so that a request costs no call into Ray."""

    def __init__(self, name: str, description: str, *labels: str) -> None:
        self._counter = Counter(f"ewsjf_{name}", description, labels)  # type: ignore[arg-type]
        self._labels = labels
        self._pending: defaultdict[tuple[str, ...], float] = defaultdict(float)

    def add(self, amount: float, *values: str) -> None:
        self._pending[values] += amount

    def flush(self) -> None:
        for values, amount in self._pending.items():
            # `rate` misses a series' first value, so each must start at zero. Ray refuses to
            # add zero, but takes the float next to it.
            tags = dict(zip(self._labels, values, strict=True))
            self._counter.inc(max(amount, sys.float_info.min), tags)
        self._pending.clear()


class _Gauges:
    def __init__(self, table: Mapping[str, tuple[str, str]], *labels: str) -> None:
        self._by_field = {
            field: Gauge(f"ewsjf_{name}", description, labels)  # type: ignore[arg-type]
            for name, (field, description) in table.items()
        }

    def set(self, state: Mapping[str, Any], **tags: str) -> None:
        for field, gauge in self._by_field.items():
            if state[field] is not None:
                gauge.set(state[field], tags)


class Metrics:
    def __init__(self, models: Collection[str]) -> None:
        """With several models, every series has a `model` label."""
        self._labels = by = ("model",) if len(models) > 1 else ()

        def histogram(name: str, description: str, edges: list[float], *labels: str) -> Histogram:
            return Histogram(f"ewsjf_{name}", description, edges, (*by, *labels))  # type: ignore[arg-type]

        self._ttft = histogram(
            "ttft_seconds", "From arrival to the first token of a stream.", SECONDS, "length_class"
        )
        self._wait = histogram(
            "wait_seconds", "From arrival to admission.", SECONDS, "length_class"
        )
        self._tpot = histogram(
            "tpot_seconds", "A stream's mean time per output token.", TOKEN_SECONDS
        )
        self._slo = _Tally("slo_requests", "Requests that were judged by the SLO.", *by, "result")
        self._requests = _Tally("requests", "Requests that have ended.", *by, "outcome")
        self._tokens = _Tally("tokens", "Tokens of admitted requests.", *by, "tenant", "kind")
        self._promotions = _Tally("guard_promotions", "Admissions by the starvation guard.", *by)
        self._retries = _Tally("retries", "Attempts that were repeated on another engine.", *by)
        self._model = _Gauges(MODEL_GAUGES | DERIVED_GAUGES, *by)
        self._cache = _Gauges(CACHE_GAUGES, *by)
        self._queues = _Gauges(QUEUE_GAUGES, *by, "queue")
        self._engines = _Gauges(ENGINE_GAUGES, *by, "engine")
        self._application = _Gauges(APPLICATION_GAUGES)
        for model in models:
            of = (model,) if by else ()
            for outcome in Outcome:
                self._requests.add(0, *of, outcome.value)
            for result in ("met", "missed"):
                self._slo.add(0, *of, result)
            self._promotions.add(0, *of)
            self._retries.add(0, *of)

    def observe(self, model: str, record: Record, met_slo: bool | None) -> None:
        of = (model or NO_MODEL,) if self._labels else ()
        if met_slo is not None:
            self._slo.add(1, *of, "met" if met_slo else "missed")
        self._requests.add(1, *of, record.outcome.value)
        self._retries.add(record.retries, *of)
        lease = record.lease
        if lease is None:
            return
        prompt_tokens, by_model = (
            lease.request.sizes.prompt_tokens,
            dict.fromkeys(self._labels, model),
        )
        tags = {**by_model, "length_class": length_class(prompt_tokens)}
        self._wait.observe(lease.admitted_at - record.arrived_at, tags)
        if record.first_token_at is not None:
            self._ttft.observe(record.first_token_at - record.arrived_at, tags)
            if (tpot := record.time_per_token) is not None:
                self._tpot.observe(tpot, by_model)
        self._promotions.add(lease.promoted, *of)
        self._tokens.add(prompt_tokens, *of, record.tenant_label, "prompt")
        self._tokens.add(max(prompt_tokens - lease.length, 0), *of, record.tenant_label, "cached")
        self._tokens.add(record.output_tokens or 0, *of, record.tenant_label, "output")

    def flush(self) -> None:
        for tally in (self._requests, self._tokens, self._promotions, self._retries, self._slo):
            tally.flush()

    def set_gauges(self, application: Mapping[str, Any], models: Mapping[str, Any]) -> None:
        """Takes the two parts of what `/ewsjf/status` answers."""
        self._application.set(application)
        for model, status in models.items():
            tags = dict.fromkeys(self._labels, model)
            ready = sum(not engine["draining"] for engine in status["engines"])
            self._model.set(status | {"ready": ready, "reward": status["tuning"]["reward"]}, **tags)
            self._cache.set(status["cache"], **tags)
            for queue in status["queues"]:
                self._queues.set(queue, **tags, queue=str(queue["index"]))
            for engine in status["engines"]:
                self._engines.set(engine, **tags, engine=engine["id"])
