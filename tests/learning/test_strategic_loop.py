import asyncio
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.config import LearningSettings
from ewsjf_ray.learning.adjust import MAX_STEP, adjust
from ewsjf_ray.learning.loop import StrategicLoop
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes


class Bench:
    """A strategic loop over a scheduler with no engine, at 20 requests a second."""

    def __init__(self):
        self.scheduler, self.monitor, self.now = Scheduler(Policy()), Monitor(100_000), 0.0
        self.loop = StrategicLoop(self.scheduler, self.monitor, asyncio.to_thread)
        self.rng = np.random.default_rng(0)

    def feed(self, count, low, high, keep=False):
        """Returns how often the queues changed."""

        async def run():
            changes = 0
            for number, length in enumerate(self.rng.integers(low, high, count).tolist(), 1):
                self.now += 0.05
                request = Request(self.now, Sizes(length))
                self.scheduler.submit(request, self.now)
                self.monitor.arrived(request)
                if not keep:
                    self.scheduler.cancel(request, self.now)
                if number % 10 == 0:
                    changes += await self.loop.step(LearningSettings(), lambda: self.now)
            return changes

        return asyncio.run(run())


def test_the_first_queues_come_early_and_waiting_requests_keep_their_age():
    bench = Bench()
    assert bench.feed(120, 32, 4096, keep=True) == 0
    assert bench.feed(10, 32, 4096, keep=True) == 1
    queues = bench.scheduler.snapshot(bench.now).queues
    assert len(bench.scheduler.spans) >= 3
    assert sum(queue.waiting for queue in queues) == 130
    assert max(queue.oldest_wait_s for queue in queues) == pytest.approx(bench.now - 0.05)


def test_steady_traffic_leaves_the_queues_alone_and_a_shift_does_not():
    bench = Bench()
    bench.feed(2_100, 32, 2048)
    assert bench.feed(6_000, 32, 2048) <= 3  # of 30 looks
    bench.feed(600, 5_000, 6_000)
    assert bench.scheduler.spans[-1].max_len > 5_900
    bench.feed(2_000, 5_000, 6_000)
    assert bench.feed(2_000, 5_000, 6_000) <= 3  # of 10 looks, as the last gaps fill


def test_a_new_queue_budget_takes_effect_at_once():
    bench = Bench()
    bench.feed(200, 32, 4096)
    bench.scheduler.set_policy(Policy(partitioning={"max_queues": 2}))
    bench.feed(10, 32, 4096)
    assert len(bench.scheduler.spans) == 2


def test_a_drifting_bound_is_followed_in_small_steps():
    lengths = np.tile(np.arange(100, 230), 10)
    (first,) = adjust([Span(100, 200, 150)], lengths)
    (second,) = adjust([first], lengths)
    assert (first.max_len, second.max_len) == (220, 230)
    assert adjust([second], lengths) == [second]


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.integers(0, 400), min_size=2, max_size=12, unique=True).map(sorted),
    st.lists(st.integers(1, 500), max_size=30),
    st.booleans(),
)
def test_adjusted_queues_never_overlap_or_jump(bounds, lengths, gaps):
    spans = [Span(low, high, low) for low, high in pairwise(bounds)][:: 1 + gaps]
    adjusted = adjust(spans, np.array(lengths * 8, np.int64))
    assert all(span.min_len <= span.mean_length < span.max_len for span in adjusted)
    assert all(left.max_len <= right.min_len for left, right in pairwise(adjusted))
    for old, new in zip(spans, adjusted, strict=True):
        assert abs(new.max_len - old.max_len) <= MAX_STEP * old.max_len + 1.5
