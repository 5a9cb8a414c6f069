"""When an engine has room, and what a lease charges for."""

from dataclasses import replace
from math import inf

import pytest

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.engine.memory import READING_LIFETIME_S
from tests.scheduling.driving import ROOMY, admitted, blocks, scheduler_with, serve, submit


def test_as_published_a_step_is_filled_and_a_first_token_frees_its_place():
    scheduler = scheduler_with(Capacity(100_000), ordering="paper")
    submit(scheduler, 1000, 1000, 1000, 1000)
    first, _, _ = scheduler.dispatch(0)
    scheduler.first_token(first, 0.0)
    assert admitted(scheduler) == [1000]


def test_a_request_above_every_budget_goes_alone():
    scheduler = scheduler_with(Capacity(kv_tokens=1000))
    submit(scheduler, 5000)
    assert admitted(scheduler) == [5000]
    submit(scheduler, 10)
    assert admitted(scheduler) == []


def test_an_empty_prompt_counts_as_one_token():
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, 0)
    assert admitted(scheduler) == [1]


def test_sequences_are_counted():
    scheduler = scheduler_with(Capacity(100_000, max_num_seqs=10))
    submit(scheduler, 10, 10, sequences=6)
    assert admitted(scheduler) == [10]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_next_long_prefill_is_admitted_ahead_of_time_but_only_one(asynchronous):
    scheduler = scheduler_with(Capacity(100_000, async_scheduling=asynchronous))
    first, *_ = submit(scheduler, 4000, 4000, 4000)
    assert admitted(scheduler) == [4000]
    while not admitted(scheduler, now := scheduler.wake_at):
        pass
    assert now < first.price
    assert admitted(scheduler, 600) == []


def test_a_call_that_is_not_streamed_leaves_its_place_by_the_forecast_and_keeps_its_lease():
    scheduler = scheduler_with(Capacity(100_000))
    submit(scheduler, *[4000] * 4, streamed=False)
    now = 0.0
    while scheduler.dispatch(now) or scheduler.waiting:
        now = min(scheduler.wake_at, now + 0.1)
    assert 1.5 < now < 4
    (engine,) = scheduler.snapshot(now + 2).engines
    assert (engine.in_flight, engine.prefill_tokens) == (4, 0)


def test_memory_is_kept_for_replies_that_will_outgrow_their_prompts():
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, *[10] * 500)
    serve(scheduler, output_tokens=4000)
    submit(scheduler, *[100] * 200)
    for _ in range(200):
        for lease in scheduler.dispatch(0):
            scheduler.first_token(lease, 0.0)
    # 200 prompts would fit. Replies that end at random peak at 1/e of their mean length each.
    assert scheduler.in_flight == pytest.approx(100_000 / (4000 / 2.72 + 37), rel=0.05)


def test_a_prompt_goes_only_where_its_context_fits():
    scheduler = scheduler_with(
        replace(ROOMY, max_model_len=512), replace(ROOMY, max_model_len=1024)
    )
    submit(scheduler, *[600] * 5)
    assert {lease.engine_id for lease in serve(scheduler)} == {"1"}
    scheduler.pause_engine("1", until=5.0)
    submit(scheduler, 600, 2000)
    assert admitted(scheduler) == [2000]
    assert admitted(scheduler, 5.0) == [600]


def test_a_lease_from_an_earlier_life_frees_nothing():
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, 100)
    (old,) = scheduler.dispatch(0)
    scheduler.add_engine("0", ROOMY)
    submit(scheduler, 200)
    scheduler.dispatch(0)
    scheduler.release(old, 0.0)
    scheduler.release(old, 0.0)
    assert scheduler.snapshot(0).engines[0].kv_tokens == 200


def test_frozen_metrics_cause_no_overshoot():
    scheduler = scheduler_with(Capacity(kv_tokens=1000))
    submit(scheduler, *[100] * 200)
    for second in range(10):
        scheduler.correct_engine("0", kv_usage=0.0, waiting=0, now=second)
        for lease in scheduler.dispatch(second):
            scheduler.first_token(lease, 0.0)
    assert 5 <= scheduler.in_flight <= 10


def test_a_full_reading_holds_requests_back_only_while_it_is_fresh():
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, 100)
    scheduler.dispatch(0)
    submit(scheduler, 100)
    scheduler.correct_engine("0", kv_usage=1.0, waiting=0, now=0)
    assert admitted(scheduler) == []
    scheduler.correct_engine("0", kv_usage=1.0, waiting=0, now=READING_LIFETIME_S)
    assert admitted(scheduler, READING_LIFETIME_S) == [100]


def test_an_engine_that_holds_more_than_it_states_is_filled():
    """With a sliding window, a long prompt takes a quarter of what the stated size assumes."""
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, *[20_000] * 40)
    for second in range(200):
        for lease in scheduler.dispatch(second):
            scheduler.first_token(lease, second)
        usage = scheduler.in_flight * 5000 / ROOMY.kv_tokens + second * 1e-6
        scheduler.correct_engine("0", usage, 0, second)
    assert 18 <= scheduler.in_flight <= 20


def test_a_shared_block_is_leased_once():
    scheduler = scheduler_with(replace(ROOMY, kv_tokens=400_000))
    submit(scheduler, *[20_100] * 200, blocks=blocks(20_000))
    now = 0.0
    while scheduler.waiting:
        for lease in scheduler.dispatch(now := now + 0.1):
            scheduler.first_token(lease, now)
        assert now < 60
    assert scheduler.engines["0"].cache.held_tokens == 19_968
    assert scheduler.snapshot(now).engines[0].kv_tokens < 80_000


def test_questions_on_a_new_document_wait_for_the_first_and_then_hit():
    scheduler = scheduler_with(ROOMY, ROOMY)
    submit(scheduler, *[32_050] * 4, blocks=blocks(32_000))
    (first,) = scheduler.dispatch(0)
    submit(scheduler, 100, at=1.0)
    assert admitted(scheduler, 1.0) == [100]
    scheduler.first_token(first, 5.0)
    others = scheduler.dispatch(5.0)
    assert [(each.engine, each.length) for each in others] == [(first.engine, 50)] * 3


def test_a_short_request_does_not_wait_out_a_long_prefill_for_a_shared_system_prompt():
    scheduler = scheduler_with(replace(ROOMY, kv_tokens=400_000))
    submit(scheduler, 100_000, blocks=blocks(100_000))
    scheduler.dispatch(0)
    submit(scheduler, 150, blocks=(0,))
    assert admitted(scheduler, 0.0) + admitted(scheduler, 0.2) == [150]


@pytest.mark.parametrize("streamed", [True, False])
def test_a_prompt_that_the_engine_refused_is_not_cached(streamed):
    scheduler = scheduler_with(replace(ROOMY, kv_tokens=400_000))
    for now in (0.0, 1000.0):
        submit(scheduler, 100_000, blocks=blocks(100_000), streamed=streamed, at=now)
        (lease,) = scheduler.dispatch(now)
        scheduler.dispatch(now + 500)
        scheduler.release(lease, now + 500)
        assert lease.length == 100_000


def test_a_cached_turn_without_room_blocks_no_short_request():
    scheduler = scheduler_with(replace(ROOMY, kv_tokens=440_000, host_kv_tokens=10**6))
    submit(scheduler, 100_000, blocks=blocks(100_000))
    scheduler.release(*scheduler.dispatch(0), 0.0, output_tokens=0)
    submit(scheduler, 352_000)
    scheduler.first_token(*scheduler.dispatch(0), 0.0)
    (cached,) = submit(scheduler, 100_068, blocks=blocks(100_000))
    submit(scheduler, *[100] * 50, at=1.0)
    assert cached.length == 100
    assert [lease.request.sizes.prompt_tokens for lease in serve(scheduler, 2.0)] == [100] * 50


def test_a_draining_engines_cache_does_not_count():
    scheduler = scheduler_with(ROOMY, ROOMY)
    lease = turn(scheduler, 1, 2, 3)
    scheduler.pause_engine(lease.engine_id, until=inf)
    assert turn(scheduler, 1, 2, 3).request.length == 394


@pytest.mark.parametrize("call", [{"sequences": 256, "prompts": 256}, {"sequences": 257}])
def test_a_call_of_many_sequences_starts_beside_a_stream_and_others_go_on(call):
    scheduler = scheduler_with(ROOMY, ROOMY)
    submit(scheduler, 1000, 1000)
    for lease in scheduler.dispatch(0):
        scheduler.first_token(lease, 0.0)
    submit(scheduler, 256, **call)
    (many,) = scheduler.dispatch(0)
    submit(scheduler, *[100] * 50, tenant="another")
    assert [lease.engine is many.engine for lease in serve(scheduler)] == [False] * 50


def test_a_call_of_many_prompts_is_charged_for_all_of_its_steps():
    scheduler = scheduler_with(*[replace(ROOMY, kv_tokens=440_000)] * 2)
    submit(scheduler, 200_000, sequences=100, prompts=100)
    (many,) = scheduler.dispatch(0)
    scheduler.first_token(many, 0.3)
    submit(scheduler, *[100] * 20, at=10.0)
    assert [lease.engine is many.engine for lease in serve(scheduler, 10.0)] == [False] * 20


def turn(scheduler, *ids):
    submit(scheduler, 128 * len(ids) + 10, blocks=ids)
    (lease,) = scheduler.dispatch(0)
    scheduler.first_token(lease, 0.0)
    return lease


@pytest.mark.parametrize(("affinity", "engine"), [(True, "1"), (False, "0")])
def test_a_later_turn_returns_to_its_engine(affinity, engine):
    scheduler = scheduler_with(ROOMY, ROOMY, placement={"prefix_affinity": affinity})
    for lease in [turn(scheduler, 7, 8), turn(scheduler, 1, 2)]:
        scheduler.release(lease, 0.0, output_tokens=0)
    later = turn(scheduler, 1, 2, 3)
    assert (later.engine_id, later.request.length) == (engine, 138)


def test_a_shared_system_prompt_does_not_draw_all_traffic_to_one_engine():
    scheduler = scheduler_with(ROOMY, ROOMY)
    engines = [turn(scheduler, *range(16), 100 + chat).engine_id for chat in range(20)]
    assert min(engines.count("0"), engines.count("1")) >= 5


def test_an_engine_without_a_prefix_cache_gets_no_credit():
    scheduler = scheduler_with(replace(ROOMY, prefix_caching=False))
    turn(scheduler, 1, 2)
    assert turn(scheduler, 1, 2).length == 266


@pytest.mark.parametrize("streamed", [True, False])
def test_a_call_that_stays_silent_for_a_day_holds_no_more_than_its_limit(streamed):
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, 100, max_output_tokens=50, streamed=streamed)
    scheduler.dispatch(0)
    assert scheduler.snapshot(86_400).engines[0].kv_tokens <= 150
