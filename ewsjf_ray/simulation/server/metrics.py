"""The part of vLLM's `/metrics` that the step model can give, under vLLM's names."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ewsjf_ray.simulation.server.calls import MODEL
from ewsjf_ray.simulation.server.runner import Runner

_LABELS = {"engine": "0", "model_name": MODEL}


class EngineMetrics(Collector):
    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def collect(self) -> Iterator[Metric]:
        runner, model = self._runner, self._runner.model
        cache = {
            "block_size": str(model.cache.block_tokens),
            "num_gpu_blocks": str(model.cache.capacity // model.cache.block_tokens),
            "kv_cache_size_tokens": str(model.cache.capacity),
            "enable_prefix_caching": str(model.capacity.prefix_caching),
        }
        gauge, counter = GaugeMetricFamily, CounterMetricFamily
        rows: list[tuple[type[GaugeMetricFamily | CounterMetricFamily], str, float]] = [
            (gauge, "num_requests_running", model.running),
            (gauge, "num_requests_waiting", model.waiting),
            (gauge, "kv_cache_usage_perc", model.cache.used / model.cache.capacity),
            (counter, "prompt_tokens", runner.prompt_tokens),
            (counter, "prompt_tokens_cached", runner.cached_tokens),
            (counter, "generation_tokens", runner.generation_tokens),
            (counter, "prefix_cache_queries", runner.prompt_tokens),
            (counter, "prefix_cache_hits", runner.cached_tokens),
            (counter, "num_preemptions", model.preemptions),
        ]
        for kind, name, value in rows:
            family = kind(f"vllm:{name}", "Simulated.", labels=list(_LABELS))
            family.add_metric(list(_LABELS.values()), value)
            yield family

        ended = counter("vllm:request_success", "Simulated.", labels=[*_LABELS, "finished_reason"])
        ended.add_metric([*_LABELS.values(), "length"], runner.finished)
        ended.add_metric([*_LABELS.values(), "abort"], runner.aborted)
        yield ended
        info = gauge("vllm:cache_config_info", "Simulated.", labels=list(cache))
        info.add_metric(list(cache.values()), 1)
        yield info
