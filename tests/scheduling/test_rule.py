"""Harm and bids: what the scheduler does with an SLO."""

from dataclasses import replace

import numpy as np
import pytest

from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.request import Priority, Wait
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.rivals import LMETRIC_PRIORITY, rival_on, stock
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from tests.scheduling.driving import (
    ONE_AT_A_TIME,
    admitted,
    scheduler_with,
    serve,
    start,
    submit,
    with_traffic,
)

ENGINE = Capacity(200_000, max_num_batched_tokens=4096, long_prefill_token_threshold=2048)
A100 = PROFILES["llama2-13b-a100"]
TWO_A100S = Setup(A100, 2, Flags(4096, None, 2048))
QUICK_START = Slo(ttft=0.2, ttft_per_1k_tokens=0.25, tpot=0.4)
SMOOTH = Slo(ttft=10, tpot=0.07)


def test_a_long_prefill_waits_until_young_replies_have_time_to_spare():
    scheduler = scheduler_with(ENGINE, slo={"ttft": 30, "tpot": 0.05})
    start(scheduler, *[100] * 20)
    (long,) = submit(scheduler, 4000)
    now = 0.0
    while not scheduler.dispatch(now):
        now = scheduler.wake_at
    # It takes 0.6 s, and each step of 23 ms gains them 23 ms on a limit of 50 less its margin.
    assert 0.4 < now < 0.8
    assert long.waits == {Wait.HARM: pytest.approx(now)}


def test_the_same_prefill_goes_at_once_if_no_reply_has_a_limit():
    scheduler = scheduler_with(ENGINE, slo={"ttft": 30})
    start(scheduler, *[100] * 20)
    submit(scheduler, 4000)
    assert admitted(scheduler) == [4000]


def test_a_gateways_limit_protects_its_own_replies():
    scheduler = scheduler_with(ENGINE, ENGINE, slo={"ttft": 30})
    scheduler.pause_engine("1", until=1e-9)
    start(scheduler, *[100] * 10, tpot_s=0.05)
    scheduler.pause_engine("0", until=2e-9)
    start(scheduler, *[100] * 20, at=1e-9)
    submit(scheduler, 4000, at=2e-9)
    assert [lease.engine_id for lease in scheduler.dispatch(2e-9)] == ["1"]


@pytest.mark.parametrize(("short_traffic", "admissions"), [(True, 1), (False, 2)])
def test_the_last_quick_engine_is_kept_for_requests_to_come(short_traffic, admissions):
    scheduler = scheduler_with(ENGINE, ENGINE, slo={"ttft": 0.2, "ttft_per_1k_tokens": 1})
    start(scheduler, 1000, 1000)
    if short_traffic:
        with_traffic(scheduler, *[50] * 96, at=60.0)
    submit(scheduler, 8000, 8000, at=60.0)
    assert len(admitted(scheduler, 60.0)) == admissions


@pytest.mark.parametrize(("slo", "first"), [({"ttft": 1}, "fresh"), ({}, "old")])
def test_a_request_that_cannot_make_its_deadline_steps_back(slo, first):
    scheduler = scheduler_with(ONE_AT_A_TIME, slo=slo)
    requests = {"old": submit(scheduler, 100)[0], "fresh": submit(scheduler, 100, at=5.0)[0]}
    assert serve(scheduler, 5.0)[0].request is requests[first]
    assert (scheduler.demand(5.0).late_share > 0) == bool(slo)


def test_a_late_request_counts_once_however_often_the_queues_change():
    scheduler = scheduler_with(ONE_AT_A_TIME, slo={"ttft": 1})
    start(scheduler, 100)
    submit(scheduler, 100)
    scheduler.dispatch(5.0)
    late_share = scheduler.demand(5.0).late_share
    scheduler.repartition([], 5.0)
    scheduler.dispatch(5.0)
    assert scheduler.demand(5.0).late_share == late_share > 0


def test_in_one_queue_the_nearest_deadline_goes_first():
    scheduler = scheduler_with(ONE_AT_A_TIME, slo={"ttft": 10})
    submit(scheduler, 100)
    (urgent,) = submit(scheduler, 100, at=0.1, ttft_s=0.5)
    assert serve(scheduler, 0.1)[0].request is urgent


def test_a_failed_round_loses_no_lease():
    scheduler = scheduler_with(ENGINE)
    good, bad = submit(scheduler, 100, 100)
    bad.sizes = None
    assert [lease.request for lease in scheduler.dispatch(0)] == [good]
    assert scheduler.in_flight == 1


@pytest.mark.parametrize("slo", [QUICK_START, SMOOTH])
@pytest.mark.parametrize("streamed", [True, False])
def test_near_capacity_it_misses_half_as_often_as_priority_from_a_wrong_prior(slo, streamed):
    trace = mixed(900, 28)
    ours = replace(
        TWO_A100S, engines=4, slo=slo, streamed=streamed, prior_error=1.3, learns_times=True
    )
    rival = rival_on(LMETRIC_PRIORITY, ours, ours.flags)
    our_misses, its_misses = (
        1 - attainment(slo, simulate(trace, s).timings) for s in (ours, rival)
    )
    assert our_misses < its_misses / 2


@pytest.mark.parametrize("position", [0, 2])
def test_a_slower_engine_gets_only_what_it_can_serve_within_the_slo(position):
    fleet = [(A100, TWO_A100S.flags)] * 2
    fleet.insert(position, (A100.changed(times=A100.times.scaled(3)), TWO_A100S.flags))
    setup = replace(TWO_A100S, fleet=tuple(fleet), slo=QUICK_START)
    assert attainment(QUICK_START, simulate(mixed(400, 8), setup).timings) > 0.97
    lone = Trace([TraceRequest(5.0 * number, 500, 20) for number in range(5)])
    assert simulate(lone, setup).timings.ttft.max() < 0.1


def test_batch_work_fills_idle_capacity_and_costs_few_misses():
    slo, chat = Slo(ttft=0.8, ttft_per_1k_tokens=0.6, tpot=0.1), mixed(600, 8).requests
    batch = [TraceRequest(0, 3000, 150, priority=Priority.BATCH)] * 400
    trace = Trace([*batch, *chat], stop_at=chat[-1].arrived_at)
    timings = simulate(trace, replace(TWO_A100S, slo=slo)).timings
    assert attainment(slo, timings) > 0.98
    assert (timings.finished_at[: len(batch)] > 0).sum() > 60


def test_with_no_slo_batch_work_holds_replies_to_about_three_idle_steps_a_token():
    chat = mixed(60, 0.5, mix=Mix(short_share=1, mean_output=300)).requests
    batch = [TraceRequest(0, 3000, 20, priority=Priority.BATCH)] * 700
    timings = simulate(Trace([*batch, *chat], stop_at=chat[-1].arrived_at), TWO_A100S).timings
    replies = timings.only(~timings.in_class(Priority.BATCH))
    token_s = (replies.finished_at - replies.first_token_at) / replies.output_tokens
    assert np.nanmedian(token_s) < 3.3 * A100.times.idle_step_s
    assert (timings.finished_at[: len(batch)] > 0).sum() > 200


@pytest.mark.slow
def test_long_replies_that_fill_the_cache_wait_no_longer_than_under_stock_vllm():
    trace = mixed(500, 0.5, mix=Mix(short_share=1, short=(100, 1000), mean_output=2000))
    ours = replace(TWO_A100S, engines=1)
    our_p99, its_p99 = (simulate(trace, s).timings.summary().ttft.p99 for s in (ours, stock(ours)))
    assert our_p99 < 1.1 * its_p99
