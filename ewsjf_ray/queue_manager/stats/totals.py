"""One model's ended requests: added up, and the latest as they are."""

from collections import Counter, deque
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import Slo
from ewsjf_ray.queue_manager.stats.attainment import Attainment
from ewsjf_ray.queue_manager.stats.recent import Recent
from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.queue_manager.stats.traffic import OTHER_TENANTS, Traffic
from ewsjf_ray.scheduling.request import DEFAULT_TENANT

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.stats.metrics import Metrics

SUMS = ("retries", "guard_promotions", "prompt_tokens", "cached_prompt_tokens", "output_tokens")
KEPT_RECORDS = 10_000


class Totals:
    def __init__(self, model: str, metrics: "Metrics | None") -> None:
        self.outcomes: Counter[str] = Counter()
        self.recent = Recent()
        self.traffic = Traffic()
        self.records: deque[Record] = deque(maxlen=KEPT_RECORDS)
        self.named_tenants = frozenset([DEFAULT_TENANT])
        """Only these become labels of metrics, which must be bounded."""
        self._model = model
        self._metrics = metrics
        self._attainment = Attainment(Slo())
        self._sums = dict.fromkeys(SUMS, 0)

    @property
    def slo(self) -> Slo:
        return self._attainment.slo

    def judge_by(self, slo: Slo) -> None:
        if slo != self._attainment.slo:
            self._attainment = Attainment(slo)

    def add(self, record: Record, now: float) -> None:
        self.outcomes[record.outcome.value] += 1
        sums = self._sums
        sums["retries"] += record.retries
        sums["guard_promotions"] += record.guard_promoted
        if record.has_firm_counts:
            sums["prompt_tokens"] += record.prompt_tokens or 0
            sums["cached_prompt_tokens"] += record.likely_cached_tokens
            sums["output_tokens"] += record.output_tokens or 0
        if record.slo:
            self._attainment.add(record.slo == "met", now)
        self.recent.observe(record, now)

        tenant, label = record.tenant, None
        # Calls without a valid key are only counted, so that they cannot push records out.
        if tenant is not None:
            is_named = tenant in self.named_tenants
            label = tenant if is_named else OTHER_TENANTS
            self.records.append(record)
            self.traffic.add(record, tenant, is_named, now)
        if self._metrics:
            self._metrics.observe(self._model, record, label)

    def status(self, now: float) -> dict[str, Any]:
        return {
            "outcomes": dict(self.outcomes),
            **self._sums,
            "recent": self.recent.summary(now),
            **self._attainment.status(now),
        }
