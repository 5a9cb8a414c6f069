"""A request that waits by choice holds up no one."""

import pytest

from ewsjf_ray.scheduling.request import Priority, Wait
from tests.scheduling.driving import (
    ONE_AT_A_TIME,
    ROOMY,
    admitted,
    blocks,
    scheduler_with,
    serve,
    start,
    submit,
)
from tests.scheduling.test_warm_cache import CONTEXT, context, with_three_agents

of_any_class = pytest.mark.parametrize("priority", [Priority.NORMAL, Priority.INTERACTIVE])


@of_any_class
def test_tenants_that_wait_as_cold(priority):
    scheduler, now = with_three_agents(priority=priority)
    for tenant in range(40):
        submit(
            scheduler, CONTEXT, at=now, **context(3 + tenant, tenant=str(tenant), priority=priority)
        )
    submit(scheduler, 100, at=now, tenant="chat")
    assert admitted(scheduler, now) == [100]


@of_any_class
def test_tenants_that_wait_for_a_lora_slot(priority):
    scheduler = scheduler_with(ROOMY)
    start(scheduler, 100, adapter="first")
    parked = [
        submit(scheduler, 100, adapter=f"lora{number % 20}", tenant=str(number), priority=priority)[
            0
        ]
        for number in range(300)
    ]
    submit(scheduler, 101, tenant="chat")
    assert admitted(scheduler) == [101]
    scheduler.cancel(parked[-1], 3.0)
    assert parked[-1].waits == {Wait.ADAPTER: 3.0}


def test_requests_that_wait_for_one_prefix():
    scheduler = scheduler_with(*[ROOMY] * 4)
    submit(scheduler, *[32_050] * 30, blocks=blocks(32_000))
    submit(scheduler, 32_051, 50)
    assert sorted(admitted(scheduler)) == [50, 32_050, 32_051]


def test_a_request_that_is_pinned_to_a_full_engine():
    scheduler = scheduler_with(ONE_AT_A_TIME, ONE_AT_A_TIME)
    (lease,) = start(scheduler, 100)
    submit(scheduler, *[100] * 20, only=lease.engine_id)
    submit(scheduler, 101)
    assert admitted(scheduler) == [101]


@pytest.mark.parametrize("ran_to_its_end", [True, False])
def test_a_tenant_is_charged_for_a_long_reply_with_nothing_waiting(ran_to_its_end):
    scheduler = scheduler_with(ONE_AT_A_TIME)
    (lease,) = start(scheduler, 100, tenant="long")
    submit(scheduler, *[1000] * 100, tenant="other")
    scheduler.progress(lease, 29_000, 1.0)
    scheduler.release(lease, 1.0, 30_000 if ran_to_its_end else None)
    submit(scheduler, *[1000] * 100, at=1.0, tenant="long")
    assert {lease.request.tenant for lease in serve(scheduler, 1.0, count=25)} == {"other"}
