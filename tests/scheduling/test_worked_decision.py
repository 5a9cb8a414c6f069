"""The example at the top of docs/scheduling.md."""

from math import inf

import pytest

from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.profiles import PROFILES
from tests.scheduling.driving import request_of, scheduler_with, start

ENGINE = Capacity(60_000, 256, 4096, 2048, async_scheduling=True)
NOW = 10.0


def test_each_request_goes_where_and_when_the_manual_says():
    scheduler = scheduler_with(
        slo={"ttft": 1, "ttft_per_1k_tokens": 0.25, "tpot": 0.06},
        spans=[Span(0, 256, 100), Span(256, 2048, 1000), Span(2048, 8192, 3500)],
    )
    scheduler.prior = PROFILES["llama2-13b-a100"].times
    scheduler.add_engine("A", ENGINE)
    scheduler.add_engine("B", ENGINE)
    for other, replies, at in (("A", 12, 0.0), ("B", 20, NOW - 0.1)):
        scheduler.pause_engine(other, until=inf)
        start(scheduler, *[400] * replies, at=at)
        scheduler.pause_engine(other, until=0)
    names = {
        request_of(NOW, 100): "chat",
        request_of(NOW - 0.1, 3000): "search",
        request_of(NOW - 0.05, 3500): "report",
        request_of(NOW - 5, 1500): "summary",
        request_of(NOW - 8, 2000, priority=Priority.BATCH): "batch line",
    }
    for request in names:
        scheduler.submit(request, NOW)

    now, prefilling, admissions = NOW, [], []
    while scheduler.waiting:
        for lease in [each for each in prefilling if each.prefill_ends_at <= now]:
            scheduler.first_token(lease, now)
            prefilling.remove(lease)
        for lease in scheduler.dispatch(now):
            prefilling.append(lease)
            admissions.append((names[lease.request], lease.engine_id, now - NOW))
        now = min([scheduler.wake_at, *(lease.prefill_ends_at for lease in prefilling)])

    assert admissions == [
        ("chat", "B", 0),
        ("search", "A", 0),
        ("summary", "B", 0),
        ("report", "B", pytest.approx(0.37, abs=0.01)),
        ("batch line", "A", pytest.approx(0.68, abs=0.01)),
    ]
