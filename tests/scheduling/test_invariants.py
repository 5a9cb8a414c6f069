"""The scheduler's two promises, over tenants, classes, adapters, prefixes and unequal engines."""

import random
from collections import deque
from itertools import count

from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.request import Priority
from tests.scheduling.driving import blocks, scheduler_with, submit

seeded = settings(derandomize=True, deadline=None, max_examples=25, phases=[Phase.generate])
engines = st.lists(
    st.builds(
        Capacity,
        kv_tokens=st.sampled_from([8000, 16_000]),
        max_num_seqs=st.sampled_from([8, 64]),
        long_prefill_token_threshold=st.sampled_from([0, 512]),
        async_scheduling=st.booleans(),
    ),
    min_size=1,
    max_size=3,
)
slos = st.sampled_from([{}, {"ttft": 0.5}, {"ttft": 3, "tpot": 0.04}])
tenant_counts = st.sampled_from([1, 9, 200, 10**9])
TICK_S, REPLY_S = 0.1, 1.0
WITHOUT_ADAPTERS = Capacity(kv_tokens=50_000)


def small_call(chance, tenants, **fields):
    return {
        "tenant": str(chance.randrange(tenants)),
        "adapter": chance.choice([None, None, "a", "b"]),
        "blocks": blocks(128, first=chance.randrange(3)) if chance.random() < 0.3 else (),
        **fields,
    }


def ticks(scheduler):
    """Gives the time, and then runs a round. Each reply takes `REPLY_S`."""
    running = deque()
    for tick in count():
        now = tick * TICK_S
        while running and running[0].admitted_at + REPLY_S <= now:
            scheduler.release(running.popleft(), now, output_tokens=20)

        def admit(now=now):
            admitted = []
            while leases := scheduler.dispatch(now):
                for lease in leases:
                    scheduler.first_token(lease, now)
                admitted += leases
            running.extend(admitted)
            return [lease.request for lease in admitted]

        yield now, admit


@seeded
@given(engines, slos, tenant_counts, st.integers(0, 1000))
def test_no_engine_is_idle_while_a_request_waits_that_could_run_there(engines, slo, tenants, seed):
    """Only a prefix that another engine has is a reason to pass an idle engine by."""
    chance, waiting = random.Random(seed), set()
    scheduler = scheduler_with(*engines, WITHOUT_ADAPTERS, slo=slo, cache={"keep_warm": False})
    for engine in scheduler.engines.values():
        engine.adapters = frozenset() if engine.capacity is WITHOUT_ADAPTERS else frozenset("ab")
    for now, admit in ticks(scheduler):
        if now > 6:
            break
        for _ in range(chance.choice([0, 0, 0, 1, 30])):
            call = small_call(chance, tenants, priority=chance.choice(list(Priority)))
            call["adapter"] = chance.choice([*"abababab", None])
            if chance.random() < 0.3:
                call["blocks"] = blocks(4000, first=1000)
            waiting.update(submit(scheduler, chance.choice([150, 4100]), at=now, **call))
        waiting.difference_update(admit())
        for engine in scheduler.engines.values():
            if not engine.leases:
                assert not [
                    request
                    for request in waiting
                    if request.adapter in {None, *engine.adapters} and not request.sizes.blocks
                ]


@seeded
@example(
    engines=[Capacity(kv_tokens=8000)],
    slo={},
    tenants=10**9,
    length=7900,
    calls_in_a_tick=3,
    adapter=None,
    urgency=1.0,
    seed=0,
)
@given(
    engines=engines,
    slo=slos,
    tenants=tenant_counts,
    length=st.integers(200, 7900),
    calls_in_a_tick=st.sampled_from([1, 3]),
    adapter=st.sampled_from([None, "rare"]),
    urgency=st.floats(0, 1e6),
    seed=st.integers(0, 1000),
)
def test_every_request_is_admitted_within_the_manuals_bound(
    engines, slo, tenants, length, calls_in_a_tick, adapter, urgency, seed
):
    """The first request of its tenant waits `overdue_after` and a half, and then for running
    replies to end: once for a LoRA slot, and once for room. No older request is waiting."""
    chance, overdue_s = random.Random(seed), 4.0
    scheduler = scheduler_with(*engines, slo=slo, weights={"urgency": {"intercept": urgency}})
    scheduler.guard = Guard(overdue_after=overdue_s)
    bound_s = 1.5 * overdue_s + 2 * REPLY_S + 2 * TICK_S
    watched = None
    for now, admit in ticks(scheduler):
        if now == TICK_S:
            (watched,) = submit(scheduler, length, at=now, tenant="own", adapter=adapter)
        # The first calls fill the engines, and the watched one then comes behind none of them.
        for _ in range(calls_in_a_tick * len(engines) if now else len(engines)):
            priority = chance.choice([Priority.NORMAL, Priority.NORMAL, Priority.BATCH])
            submit(scheduler, 150, at=now, **small_call(chance, tenants, priority=priority))
        if watched in admit():
            return
        assert not watched or now - watched.arrived_at <= bound_s
