"""The gate, its leases and the three levers."""

from dataclasses import replace

import pytest

from ewsjf_ray.scheduling.leases import READING_LIFETIME_S, Capacity
from tests.scheduling.driving import ROOMY, admitted, scheduler_with, serve, submit

NO_LANE = {"lane": False}


def test_a_first_token_opens_the_gate():
    scheduler = scheduler_with(Capacity(100_000), admission=NO_LANE)
    submit(scheduler, 1000, 1000, 1000)
    first, _ = scheduler.dispatch(0)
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


def test_the_next_long_prefill_is_admitted_ahead_of_time_but_only_one():
    scheduler = scheduler_with(Capacity(100_000))
    submit(scheduler, 4000, 4000, 4000)
    assert admitted(scheduler) == [4000]
    assert scheduler.wake_at == pytest.approx(scheduler.cost(4000), rel=0.05)
    assert admitted(scheduler, scheduler.wake_at) == [4000]
    assert admitted(scheduler, 600) == []


def test_a_call_that_is_not_streamed_leaves_the_gate_by_estimate_and_keeps_its_lease():
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, *[4000] * 4, streamed=False)
    assert len(admitted(scheduler)) == 3
    assert admitted(scheduler, scheduler.wake_at) == [4000]
    scheduler.dispatch(600)
    (engine,) = scheduler.snapshot(600).engines
    assert (engine.in_flight, engine.prefill_tokens, engine.kv_tokens) == (4, 0, 16_000)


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
    assert scheduler.in_flight == 10


def test_a_full_reading_holds_requests_back_only_while_it_is_fresh():
    scheduler = scheduler_with(ROOMY)
    submit(scheduler, 100)
    scheduler.dispatch(0)
    submit(scheduler, 100)
    scheduler.correct_engine("0", kv_usage=1.0, waiting=0, now=0)
    assert admitted(scheduler) == []
    scheduler.correct_engine("0", kv_usage=1.0, waiting=0, now=READING_LIFETIME_S)
    assert admitted(scheduler, READING_LIFETIME_S) == [100]


def test_output_is_leased_as_learned_not_as_max_tokens():
    scheduler = scheduler_with(ROOMY)
    for _ in range(2000):
        submit(scheduler, 10, max_output_tokens=4096)
        (lease,) = scheduler.dispatch(0)
        scheduler.release(lease, 0.0, output_tokens=400)
    assert lease.output_tokens == pytest.approx(200, rel=0.02)


@pytest.mark.parametrize(("admission", "expected"), [({}, [100]), (NO_LANE, [])])
def test_the_lane_lets_a_short_request_pass(admission, expected):
    scheduler = scheduler_with(ROOMY, admission=admission)
    submit(scheduler, *[3000] * 6)
    scheduler.dispatch(0)
    scheduler.dispatch(10.0)
    submit(scheduler, 100, at=10.0)
    assert admitted(scheduler, 10.0) == expected


def test_kv_headroom_is_for_short_requests():
    scheduler = scheduler_with(replace(ROOMY, kv_tokens=2000), admission={"kv_headroom": 0.1})
    submit(scheduler, 1000, 900)
    assert len(admitted(scheduler)) == 1
    submit(scheduler, 500, 500)
    assert admitted(scheduler) == [500, 500]


@pytest.mark.parametrize("length", [10, 3000])
def test_a_huge_winner_closes_one_engine_to_the_lane_not_all(length):
    scheduler = scheduler_with(ROOMY, ROOMY, placement={"by_length": False})
    submit(scheduler, 1000, 2000)
    for lease in scheduler.dispatch(0):
        scheduler.first_token(lease, 0.0)
    submit(scheduler, length, sequences=1000)
    submit(scheduler, *[400] * 100, at=5.0)
    leases = serve(scheduler, 5.0)
    assert len(leases) == 100
    assert len({lease.engine_id for lease in leases[-50:]}) == 1


def with_mixed_traffic(scheduler):
    submit(scheduler, *[150, 150, 150, 150, 2000] * 50)
    serve(scheduler)
    return scheduler


def test_an_express_engine_is_kept_clear_until_long_requests_have_waited():
    scheduler = with_mixed_traffic(scheduler_with(*[ROOMY] * 4))
    submit(scheduler, *[3000] * 20)
    assert {lease.engine_id for lease in scheduler.dispatch(0)} == {"1", "2", "3"}
    submit(scheduler, 100)
    assert [lease.engine_id for lease in scheduler.dispatch(0)] == ["0"]
    patience = 6 * scheduler.cost(3000)
    assert "0" not in [lease.engine_id for lease in scheduler.dispatch(patience - 0.01)]
    assert scheduler.wake_at == pytest.approx(patience)
    assert [lease.engine_id for lease in scheduler.dispatch(patience)] == ["0"]


def test_no_engine_is_kept_clear_without_short_traffic_or_with_the_lever_off():
    off = with_mixed_traffic(scheduler_with(*[ROOMY] * 4, placement={"by_length": False}))
    for scheduler in (scheduler_with(*[ROOMY] * 4), off):
        submit(scheduler, *[3000] * 12)
        assert len(admitted(scheduler)) == 12


def turn(scheduler, *blocks):
    submit(scheduler, 128 * len(blocks) + 10, blocks=blocks)
    (lease,) = scheduler.dispatch(0)
    scheduler.first_token(lease, 0.0)
    return lease


@pytest.mark.parametrize(("affinity", "engine"), [(True, "1"), (False, "0")])
def test_a_later_turn_returns_to_its_engine(affinity, engine):
    scheduler = scheduler_with(ROOMY, ROOMY, placement={"prefix_affinity": affinity})
    for lease in [turn(scheduler, 7, 8), turn(scheduler, 1, 2)]:
        scheduler.release(lease, 0.0)
    later = turn(scheduler, 1, 2, 3)
    assert (later.engine_id, later.request.length) == (engine, 138)


def test_a_shared_system_prompt_does_not_draw_all_traffic_to_one_engine():
    scheduler = scheduler_with(ROOMY, ROOMY)
    engines = [turn(scheduler, *range(16), 100 + chat).engine_id for chat in range(20)]
    assert min(engines.count("0"), engines.count("1")) >= 8


def test_an_engine_without_a_prefix_cache_gets_no_credit():
    scheduler = scheduler_with(replace(ROOMY, prefix_caching=False))
    turn(scheduler, 1, 2)
    assert turn(scheduler, 1, 2).length == 266
