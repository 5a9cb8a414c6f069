import random
from dataclasses import replace

import pytest

from tests.scheduling.driving import ROOMY, scheduler_with, submit

TWO_SLOTS = replace(ROOMY, max_loras=2)


def call(scheduler, adapter, at=0.0):
    """The lease, with its first token given, if it is admitted at once."""
    (request,) = submit(scheduler, 100, adapter=adapter, at=at)
    leases = scheduler.dispatch(at)
    for lease in leases:
        scheduler.first_token(lease, at)
    return next((lease for lease in leases if lease.request is request), None)


def test_a_call_goes_where_its_adapter_is_active():
    scheduler = scheduler_with(*[TWO_SLOTS] * 4)
    homes = {name: call(scheduler, name).engine_id for name in "abcdefgh"}
    assert all(call(scheduler, name).engine_id == homes[name] for name in "hgfedcba" * 3)


def test_one_popular_adapter_spreads_over_free_slots():
    scheduler = scheduler_with(*[TWO_SLOTS] * 2)
    submit(scheduler, *[2000] * 8, adapter="a")
    assert {lease.engine_id for lease in scheduler.dispatch(10.0)} == {"0", "1"}


def test_a_call_without_a_slot_holds_up_neither_other_adapters_nor_the_base_model():
    scheduler = scheduler_with(ROOMY)
    assert call(scheduler, "a")
    assert not any(call(scheduler, "b") for _ in range(20))
    assert call(scheduler, "a")
    assert call(scheduler, None)


def test_only_engines_that_have_the_adapter_get_its_calls():
    scheduler = scheduler_with(ROOMY, ROOMY)
    scheduler.engines["1"].adapters = frozenset("a")
    assert {call(scheduler, "a").engine_id for _ in range(5)} == {"1"}


@pytest.mark.parametrize("seed", range(8))
def test_max_loras_is_kept_and_no_adapter_starves_behind_popular_ones(seed):
    chance, scheduler = random.Random(seed), scheduler_with(*[TWO_SLOTS] * 2)
    ends, waits, reply_s = {}, [], 3.0
    for step in range(1500):
        now = step / 10
        if step < 1000:
            name = chance.choice("abcd") if chance.random() < 0.97 else f"rare{step}"
            submit(scheduler, chance.choice([50, 900]), adapter=name, at=now)
        for lease in [lease for lease, end in ends.items() if end <= now]:
            scheduler.release(lease, ends.pop(lease), 128)
        for lease in scheduler.dispatch(now):
            scheduler.first_token(lease, now)
            ends[lease] = now + chance.uniform(0, reply_s)
            waits.append(now - lease.request.arrived_at)
        assert all(len(load.active_adapters) <= 2 for load in scheduler.engines.values())
    assert len(waits) == 1000
    assert max(waits) < 8 * reply_s
