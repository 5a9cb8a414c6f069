"""The bound that docs/paper.md states, while short requests alone saturate the engine."""

from collections import deque
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.guard import CREDIT_REQUESTS, CREDIT_SHARE, Guard
from tests.scheduling.driving import ONE_AT_A_TIME, scheduler_with, serve, submit

ENGINE = Capacity(kv_tokens=8000, long_prefill_token_threshold=512)
SHORT, HOLD_S, TICK_S = 100, 1.0, 0.05
COST = PrefillCost(c0=1e-3, c1=1e-5, c2=0)
WORK_PER_S = COST.c1 * ENGINE.kv_tokens / HOLD_S


def wait_of(length, scheduler, give_up_s):
    """Short requests arrive a quarter faster than they can be served, from before the long one."""
    running, long, scheduler.cost = deque(), None, COST
    for tick in range(round(give_up_s / TICK_S)):
        now = tick * TICK_S
        while running and running[0].admitted_at + HOLD_S <= now:
            scheduler.release(running.popleft(), now)
        submit(scheduler, *[SHORT] * 5, at=now)
        if now >= HOLD_S and long is None:
            (long,) = submit(scheduler, length, at=now)
        for lease in scheduler.dispatch(now):
            if lease.request is long:
                return now - long.arrived_at
            scheduler.first_token(lease, now)
            running.append(lease)
    return inf


weight = st.fixed_dictionaries({"slope": st.floats(-10, 10), "intercept": st.floats(0, 1e6)})


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    length=st.integers(200, 7900),
    weights=st.fixed_dictionaries({"base": weight, "urgency": weight, "fairness": weight}),
    admission=st.fixed_dictionaries({"lane": st.booleans(), "kv_headroom": st.floats(0, 0.5)}),
    patience=st.floats(0, 100),
    share=st.floats(0.3, 0.9),
)
def test_no_policy_can_keep_a_long_request_past_the_bound(
    length, weights, admission, patience, share
):
    scheduler = scheduler_with(
        ENGINE, weights=weights, admission=admission, placement={"patience": patience}
    )
    scheduler.guard = Guard(share=share)
    older, own = COST.c1 * 25 * SHORT, COST.c1 * length
    mean = COST.c1 * SHORT + own / 100
    work_ahead = (older + own + CREDIT_REQUESTS * mean) / share / (1 - CREDIT_SHARE)
    bound = max(2, patience) * COST(length) + work_ahead / WORK_PER_S + HOLD_S + 2 * TICK_S
    assert wait_of(length, scheduler, HOLD_S + bound + 1) <= bound


@pytest.mark.parametrize("ordering", ["sjf", "paper", "ewsjf"])
def test_without_the_guard_it_starves(ordering):
    scheduler = scheduler_with(ENGINE, ordering=ordering)
    scheduler.guard = None
    assert wait_of(4000, scheduler, 30) == inf


def test_overdue_requests_get_their_share_oldest_first_and_no_more():
    scheduler = scheduler_with(ONE_AT_A_TIME)
    scheduler.cost = COST
    overdue = [submit(scheduler, 4000 - number, at=number / 1000)[0] for number in range(100)]
    submit(scheduler, *[20] * 8000, at=3.0)
    leases = serve(scheduler, 3.0, count=6000)
    promoted = [lease.request for lease in leases if lease.promoted]
    share = sum(request.length for request in promoted) / sum(lease.length for lease in leases)
    assert promoted == overdue[: len(promoted)]
    assert share == pytest.approx(Guard().share, abs=0.02)
