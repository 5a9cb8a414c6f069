"""One model's ended requests, added up."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import Slo
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.stats.attainment import Attainment
from ewsjf_ray.queue_manager.stats.recent import Recent
from ewsjf_ray.queue_manager.stats.record import Record

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.stats.metrics import Metrics

SUMS = ("retries", "guard_promotions", "prompt_tokens", "cached_prompt_tokens", "output_tokens")


class Totals:
    def __init__(self, model: str, metrics: "Metrics | None") -> None:
        self.outcomes: Counter[str] = Counter()
        self.recent = Recent()
        self._model = model
        self._metrics = metrics
        self._attainment = Attainment(Slo())
        self._sums = dict.fromkeys(SUMS, 0)

    def judge_by(self, slo: Slo) -> None:
        if slo != self._attainment.slo:
            self._attainment = Attainment(slo)

    def add(self, record: Record) -> None:
        self.outcomes[record.outcome.value] += 1
        sums = self._sums
        sums["retries"] += record.retries
        if lease := record.lease:
            sums["guard_promotions"] += lease.promoted
            if record.outcome is Outcome.COMPLETED:
                sums["prompt_tokens"] += record.prompt_tokens or lease.request.sizes.prompt_tokens
                sums["cached_prompt_tokens"] += lease.request.sizes.prompt_tokens - lease.length
                sums["output_tokens"] += record.output_tokens or 0
        self.recent.observe(record)
        if (met := record.meets(self._attainment.slo)) is not None:
            self._attainment.add(met, record.ended_at)
        if self._metrics:
            self._metrics.observe(self._model, record, met)

    def status(self, now: float) -> dict[str, Any]:
        return {
            "outcomes": dict(self.outcomes),
            **self._sums,
            "recent": self.recent.summary(now),
            **self._attainment.status(now),
        }
