"""With no SLO, short requests pass long ones, and that costs no throughput."""

from dataclasses import replace

import pytest

from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.rivals import LMETRIC, rival_on
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from tests.scheduling.driving import (
    ROOMY,
    admitted,
    blocks,
    scheduler_with,
    start,
    submit,
    with_traffic,
)

ONE_A100 = Setup(PROFILES["llama3.1-8b-a100"], 1, Flags(2048, None, 1024))
MIXED = [150, 150, 150, 150, 2000] * 50


@pytest.mark.parametrize("streamed", [True, False])
@pytest.mark.parametrize("at", [0.5, 3.0, 8.0])
@pytest.mark.parametrize(
    ("ahead", "length"),
    [
        ([TraceRequest(0, 100_000, 10)] * 3, 600),
        ([TraceRequest(0, 32_000, 10)] * 4, 100),
        ([TraceRequest(0, 32_050, 10, blocks(32_000))] * 4, 100),
    ],
)
def test_a_request_behind_much_longer_ones_starts_within_a_second(ahead, length, at, streamed):
    trace = Trace([TraceRequest(0, 10, 2000), *ahead, TraceRequest(at, length, 10)])
    assert simulate(trace, replace(ONE_A100, streamed=streamed)).timings.ttft[-1] < 1


@pytest.mark.parametrize("scale", [1, 16])
@pytest.mark.parametrize(("ordering", "passes"), [("ewsjf", True), ("fcfs", False)])
def test_the_last_place_in_a_step_stays_free_for_a_short_request(ordering, passes, scale):
    scheduler = scheduler_with(replace(ROOMY, kv_tokens=10**6), ordering=ordering)
    submit(scheduler, *[3000 * scale] * 6)
    scheduler.dispatch(0)
    scheduler.dispatch(100.0)
    submit(scheduler, 100 * scale, at=100.0)
    assert admitted(scheduler, 100.0) == [100 * scale] * passes


def test_long_requests_leave_memory_for_shorter_ones():
    scheduler = with_traffic(scheduler_with(replace(ROOMY, kv_tokens=4200)), *MIXED)
    start(scheduler, 2000)
    submit(scheduler, 2000, 150)
    assert admitted(scheduler) == [150]


def test_the_learned_queues_do_the_work_on_long_prompts():
    trace = mixed(500, 0.8, mix=Mix(short=(512, 4096), long=(16_384, 65_536)))
    one_queue = replace(ONE_A100, partition=lambda *_: [Span(0, 10**6, 10_000)])
    ours, flat, lmetric = (
        simulate(trace, setup).timings.summary()
        for setup in (ONE_A100, one_queue, rival_on(LMETRIC, ONE_A100, ONE_A100.flags))
    )
    assert 5 * ours.shorter_half_ttft.p99 < flat.shorter_half_ttft.p99
    assert ours.requests_per_s > 0.98 * lmetric.requests_per_s
    assert ours.ttft.max < 2 * lmetric.ttft.max


@pytest.mark.parametrize("threshold", [0, 512, 2048])
def test_an_asynchronous_engine_is_kept_full_under_any_threshold(threshold):
    trace, flags = mixed(1500, 40), Flags(4096, None, threshold)
    ours = Setup(PROFILES["llama2-13b-a100-tp4"], 1, flags)
    rates = [
        simulate(trace, setup).timings.summary().requests_per_s
        for setup in (ours, rival_on(LMETRIC, ours, flags))
    ]
    assert rates[0] > 0.97 * rates[1]
