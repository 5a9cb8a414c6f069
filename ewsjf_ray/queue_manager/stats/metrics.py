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
from ewsjf_ray.queue_manager.stats.record import CLASS_NAMES, RESULTS, Record
from ewsjf_ray.scheduling.request import DEFAULT_TENANT

SECONDS = [0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 0.75, 1, 2, 3, 5, 10, 20, 30, 60, 120, 300, 600]
TOKEN_SECONDS = [0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.065, 0.08, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2]
NO_MODEL = "none"
"""The label of a call that ended before its model was known."""

# Name: (field of the status, help).
APPLICATION_GAUGES = {
    "waiting_bytes": ("waiting_bytes", "Size of the bodies that wait."),
    "storage_errors": (
        "storage_errors",
        "Of usage, the log and batches: how many cannot be stored.",
    ),
    "routers": ("routers", "Routers that are connected to the queue manager."),
}
BATCH_GAUGES = {
    "batches_active": ("active", "Batches that have not ended."),
    "batches_late": ("late", "Batches that will expire unfinished at their present pace."),
    "batch_lines_left": ("lines_left", "Lines of those batches that have no result yet."),
    "batch_stored_bytes": ("stored_bytes", "Size of the stored files."),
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
CLASS_GAUGES = {"class_waiting": ("waiting", "Requests of a class in the queues.")}
STATE_GAUGES = {"engines": ("engines", "Engines in each state.")}


class _Counter:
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
            tags = dict(zip(self._labels, map(str, values), strict=True))
            self._counter.inc(max(amount, sys.float_info.min), tags)
        self._pending.clear()


class _Gauges:
    def __init__(self, table: Mapping[str, tuple[str, str]], *labels: str) -> None:
        self._by_field = {
            field: Gauge(f"ewsjf_{name}", description, labels)  # type: ignore[arg-type]
            for name, (field, description) in table.items()
        }

    def set(self, values: Mapping[str, Any], /, **tags: str) -> None:
        for field, gauge in self._by_field.items():
            if values.get(field) is not None:
                gauge.set(values[field], tags)


class Metrics:
    def __init__(self, models: Collection[str]) -> None:
        """With several models, every series has a `model` label."""
        self._labels = by = ("model",) if len(models) > 1 else ()

        def histogram(name: str, description: str, edges: list[float], *labels: str) -> Histogram:
            keys = (*by, "class", *labels)
            return Histogram(f"ewsjf_{name}", description, edges, keys)  # type: ignore[arg-type]

        self._ttft = histogram(
            "ttft_seconds", "From arrival to a stream's first token.", SECONDS, "length_class"
        )
        self._wait = histogram(
            "wait_seconds", "From arrival to admission.", SECONDS, "length_class"
        )
        self._tpot = histogram(
            "tpot_seconds", "A stream's mean time per output token.", TOKEN_SECONDS
        )
        who = (*by, "tenant", "class")
        self._slo = _Counter(
            "slo_requests", "Requests that were judged by the SLO.", *who, "result"
        )
        self._requests = _Counter("requests", "Requests that have ended.", *by, "outcome")
        self._results = _Counter("tenant_requests", "Each tenant's ended requests.", *who, "result")
        self._tokens = _Counter("tokens", "Tokens, as the engines counted them.", *who, "kind")
        self._waits = _Counter("waited_seconds", "Time waited, by cause.", *by, "class", "cause")
        self._promotions = _Counter("guard_promotions", "Admissions by the starvation guard.", *by)
        self._retries = _Counter("retries", "Attempts that were repeated on another engine.", *by)
        self._model = _Gauges(MODEL_GAUGES | DERIVED_GAUGES, *by)
        self._cache = _Gauges(CACHE_GAUGES, *by)
        self._queues = _Gauges(QUEUE_GAUGES, *by, "queue")
        self._engines = _Gauges(ENGINE_GAUGES, *by, "engine")
        self._classes = _Gauges(CLASS_GAUGES, *by, "class")
        self._states = _Gauges(STATE_GAUGES, *by, "state")
        self._batches = _Gauges(BATCH_GAUGES)
        self._application = _Gauges(APPLICATION_GAUGES)
        for model in models:
            of = (model,) if by else ()
            for outcome in Outcome:
                self._requests.add(0, *of, outcome.value)
            for result in ("met", "missed"):
                self._slo.add(0, *of, DEFAULT_TENANT, "normal", result)
            self._promotions.add(0, *of)
            self._retries.add(0, *of)

    def observe(self, model: str, record: Record, tenant: str | None) -> None:
        """`tenant` is a bounded label for the record's own. None if the caller had no valid key."""
        of = (model or NO_MODEL,) if self._labels else ()
        self._requests.add(1, *of, record.outcome.value)
        if tenant is None:
            return
        who = (*of, tenant, record.priority)
        self._results.add(1, *who, RESULTS[record.outcome].value)
        if record.slo:
            self._slo.add(1, *who, record.slo)
        if record.retries:
            self._retries.add(record.retries, *of)
        if record.guard_promoted:
            self._promotions.add(1, *of)
        for cause, seconds in record.waits.items():
            self._waits.add(seconds, *of, record.priority, cause)
        if record.has_firm_counts:
            self._tokens.add(record.prompt_tokens or 0, *who, "prompt")
            self._tokens.add(record.likely_cached_tokens, *who, "cached")
            self._tokens.add(record.output_tokens or 0, *who, "output")
        if record.engine is not None:
            self._observe_times(model, record)

    def _observe_times(self, model: str, record: Record) -> None:
        tags = dict.fromkeys(self._labels, model) | {"class": record.priority}
        with_length = tags | {"length_class": length_class(record.prompt_tokens or 0)}
        self._wait.observe(record.wait_s, with_length)
        if record.streamed and record.ttft_s is not None:
            self._ttft.observe(record.ttft_s, with_length)
            if record.tpot_s is not None:
                self._tpot.observe(record.tpot_s, tags)

    def flush(self) -> None:
        for counter in vars(self).values():
            if isinstance(counter, _Counter):
                counter.flush()

    def set_gauges(self, application: Mapping[str, Any], models: Mapping[str, Any]) -> None:
        """Takes the two parts of what `/ewsjf/status` answers."""
        batches = application.get("batches") or {}
        storage_errors = len(application["ledger_errors"]) + bool(batches.get("error"))
        self._application.set({**application, "storage_errors": storage_errors})
        self._batches.set(batches)
        for model, status in models.items():
            tags = dict.fromkeys(self._labels, model)
            ready = sum(not engine["draining"] for engine in status["engines"])
            self._model.set(status | {"ready": ready, "reward": status["tuning"]["reward"]}, **tags)
            self._cache.set(status["cache"], **tags)
            waiting = {each["class"]: each["waiting"] for each in status["classes"]}
            for name in CLASS_NAMES:
                self._classes.set({"waiting": waiting.get(name, 0)}, **tags, **{"class": name})
            states = [each["state"] for each in status["engines"]]
            states += [each["state"] for each in status["engines_down"]]
            for state in {"ready", "down", *states}:
                self._states.set({"engines": states.count(state)}, **tags, state=state)
            for queue in status["queues"]:
                self._queues.set(queue, **tags, queue=str(queue["index"]))
            for engine in status["engines"]:
                self._engines.set(engine, **tags, engine=engine["id"])
