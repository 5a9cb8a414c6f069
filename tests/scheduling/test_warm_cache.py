"""Warm-cache admission, its horizon, and the mirror that it rests on."""

from dataclasses import replace

import numpy as np
import pytest

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.rivals import LMETRIC, rival_on
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.agents import agent_session
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.sessions import closed_loop
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from tests.scheduling.driving import admitted, blocks, scheduler_with, serve, submit

ENGINE = Capacity(kv_tokens=100_000, long_prefill_token_threshold=512)
CONTEXT = 25_600
ONE_A100 = Setup(PROFILES["llama3.1-8b-a100"], 1, Flags(4096, None, 512))


def context(session, **fields):
    return {"blocks": blocks(CONTEXT, first=1000 * session), **fields}


def take_turn(scheduler, session, now, cached=None, **fields):
    submit(scheduler, CONTEXT + 50, at=now, **context(session, **fields))
    (lease,) = scheduler.dispatch(now)
    scheduler.first_token(lease, now)
    scheduler.release(lease, now, output_tokens=10, cached_tokens=cached)
    return lease


def with_three_agents(pause=10.0, engine=ENGINE, priority=Priority.NORMAL, **policy):
    """They fill most of the cache. Returns the scheduler, and the time of their last turns."""
    scheduler = scheduler_with(engine, **policy)
    for number in range(30):
        for session in range(3):
            take_turn(scheduler, session, number * pause, priority=priority)
    return scheduler, 29 * pause


@pytest.mark.parametrize("pause", [0.05, 10.0])
def test_the_horizon_is_learned_at_any_time_scale(pause):
    scheduler, now = with_three_agents(pause)
    assert scheduler.snapshot(now).cache.horizon_s == pytest.approx(pause)
    assert scheduler.snapshot(now).cache.warm_contexts == 3


def test_without_reuse_nothing_is_held_back():
    scheduler = scheduler_with(ENGINE)
    for session in range(200):
        take_turn(scheduler, session, session)
    assert scheduler.snapshot(200).cache.horizon_s == 0


def test_a_cold_request_waits_until_a_context_has_cooled():
    scheduler, now = with_three_agents()
    submit(scheduler, CONTEXT, at=now, **context(3))
    assert admitted(scheduler, now) == []
    assert scheduler.snapshot(now).cache.waiting_contexts == 1
    assert take_turn(scheduler, 0, now + 1).length == 50
    scheduler.guard = None
    assert admitted(scheduler, now + 9) == []
    assert admitted(scheduler, now + 10.1) == [CONTEXT]


def test_a_context_stays_warm_while_its_next_turn_waits():
    scheduler, now = with_three_agents(engine=replace(ENGINE, max_num_seqs=1))
    submit(scheduler, 100, at=now)
    assert admitted(scheduler, now) == [100]
    (turn,) = submit(scheduler, CONTEXT + 50, at=now + 1, **context(0))
    later = now + 100
    assert admitted(scheduler, later) == []
    assert scheduler.snapshot(later).cache.warm_contexts == 3
    scheduler.cancel(turn, later)
    assert scheduler.snapshot(later).cache.warm_contexts == 0


@pytest.mark.parametrize(
    ("policy", "length", "fields"),
    [
        ({}, 1000, {}),
        ({}, CONTEXT, {"priority": Priority.INTERACTIVE}),
        ({"cache": {"keep_warm": False}}, CONTEXT, {}),
    ],
)
def test_small_requests_and_higher_classes_are_not_held_back(policy, length, fields):
    scheduler, now = with_three_agents(**policy)
    submit(scheduler, length, at=now, **context(3, **fields))
    assert admitted(scheduler, now) == [length]


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_the_guard_rotates_cold_requests_in_at_its_share_and_tenants_take_turns(share):
    scheduler, start = with_three_agents(cache={"horizon_scale": 100})
    scheduler.guard = Guard(rotation_share=share)
    cold = [
        submit(scheduler, CONTEXT, at=start, **context(3 + number, tenant=tenant))[0]
        for number, tenant in enumerate("aaab")
    ]
    now, rotated = start, {}
    while scheduler.waiting:
        for lease in scheduler.dispatch(now):
            rotated[lease.request] = now
            scheduler.release(lease, now, output_tokens=10)
        now += 0.1
    price = cold[0].price
    assert [request.tenant for request in rotated] == list("abaa")
    assert list(rotated.values()) == pytest.approx(
        [start + 2 * price + number * price / share for number in range(4)], abs=1
    )


def test_a_restarted_engine_has_nothing_cached():
    scheduler, now = with_three_agents()
    scheduler.add_engine("0", ENGINE)
    assert take_turn(scheduler, 0, now).length == CONTEXT + 50


def test_host_memory_keeps_what_the_gpu_cannot():
    for host_tokens, length in ((0, CONTEXT + 50), (300_000, 50)):
        scheduler = scheduler_with(replace(ENGINE, host_kv_tokens=host_tokens))
        for session in range(10):
            take_turn(scheduler, session, 0.0)
        assert take_turn(scheduler, 0, 0.0).length == length


@pytest.mark.parametrize("true_share", [0.5, 2.0])
def test_vllms_count_of_hits_corrects_the_mirrors_size(true_share):
    """A second scheduler, told the true size, stands for the engine."""
    off = {"cache": {"keep_warm": False}}
    true = scheduler_with(replace(ENGINE, kv_tokens=int(true_share * 400_000)), **off)
    scheduler = scheduler_with(replace(ENGINE, kv_tokens=400_000), **off)
    for now, session in enumerate(np.random.default_rng(0).integers(40, size=1200).tolist()):
        cached = CONTEXT + 50 - take_turn(true, session, now).length
        take_turn(scheduler, session, now, cached=cached)
    (engine,) = scheduler.snapshot(now).engines
    assert engine.cache_capacity == pytest.approx(true_share * 400_000, rel=0.2)
    assert engine.expected_hit_share == pytest.approx(engine.real_hit_share, abs=0.15)


@pytest.mark.parametrize("reused", [0.95, 0.8, 0.1])
def test_fresh_contexts_that_miss_lower_the_expectation_and_not_the_size(reused):
    scheduler = scheduler_with(ENGINE, cache={"keep_warm": False})
    for turn in range(300):
        session = turn // 10
        cached = round(reused * CONTEXT) if turn % 10 else 0
        lease = take_turn(scheduler, session, turn, cached=cached)
    assert scheduler.snapshot(turn).engines[0].cache_capacity == ENGINE.kv_tokens
    assert lease.length == pytest.approx(CONTEXT + 50 - reused * CONTEXT, abs=2)


def test_replies_take_room_in_the_mirror():
    scheduler = scheduler_with(Capacity(kv_tokens=48_000))
    contexts = [blocks(4000, first=100 * number) for number in range(10)]
    for ids in contexts:
        submit(scheduler, 4000, blocks=ids)
        scheduler.release(*scheduler.dispatch(0), 0.0, output_tokens=4000)
    assert sum(submit(scheduler, 4000, blocks=ids)[0].length < 128 for ids in contexts) == 6


def test_batch_work_evicts_no_warm_context_however_long_it_waits():
    scheduler, now = with_three_agents()
    submit(scheduler, *[1000] * 100, at=now, priority=Priority.BATCH)
    for turn in range(1, 100):
        serve(scheduler, now, output_tokens=10)
        now += 3
        (request,) = submit(scheduler, CONTEXT + 50, at=now, **context(turn % 3))
        assert request.length == 50


def test_the_mirrors_memory_is_bounded_by_the_cache():
    scheduler = scheduler_with(ENGINE)
    for session in range(500):
        take_turn(scheduler, session, session)
    mirror = scheduler.engines["0"].cache
    sizes = [len(part) for part in vars(mirror).values() if hasattr(part, "__len__")]
    assert max(sizes) <= ENGINE.kv_tokens / 128


def test_agents_that_outgrow_the_cache_keep_their_throughput():
    trace = closed_loop(agent_session, Users(10, duration_s=1800, pause_cap_s=10), seed=0)
    ours, thrashing = (
        simulate(trace, replace(ONE_A100, policy=Policy(cache={"keep_warm": on}))).timings.summary()
        for on in (True, False)
    )
    assert ours.requests_per_s > 1.2 * thrashing.requests_per_s
    assert ours.ttft.p50 < thrashing.ttft.p50 / 2
    assert ours.ttft.max < 900


def test_the_horizon_falls_once_the_agents_have_left():
    scheduler, now = with_three_agents()
    scheduler.guard = Guard(rotation_share=1)
    for one_off in range(3, 40):
        submit(scheduler, CONTEXT, at=now, **context(one_off))
        while not serve(scheduler, now, output_tokens=10):
            now = scheduler.wake_at
    assert scheduler.snapshot(now).cache.horizon_s == 0


def test_questions_on_documents_wait_no_longer_than_under_lmetric():
    rng, rows = np.random.default_rng(0), []
    for document, start in enumerate(np.cumsum(rng.exponential(3, 100)).tolist()):
        tokens = int(rng.integers(8000, 40_000))
        for at in (start + np.cumsum(rng.exponential(20, 6))).tolist():
            rows.append(TraceRequest(at, tokens + 100, 150, blocks(tokens, first=1000 * document)))
    ours = replace(ONE_A100, engines=4, flags=Flags(2048, None, 1024))
    our_p99, its_p99 = (
        simulate(Trace(sorted(rows)), setup).timings.summary().ttft.p99
        for setup in (ours, rival_on(LMETRIC, ours, ours.flags))
    )
    assert our_p99 <= its_p99
