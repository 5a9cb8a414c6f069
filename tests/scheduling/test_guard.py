"""Overdue requests: their share, and the one reservation."""

import pytest

from ewsjf_ray.scheduling.guard import Guard
from tests.scheduling.driving import ONE_AT_A_TIME, ROOMY, scheduler_with, serve, start, submit


def test_overdue_requests_get_their_share_oldest_first_and_no_more():
    scheduler = scheduler_with(ONE_AT_A_TIME)
    overdue = [submit(scheduler, 4000 - number, at=number / 1000)[0] for number in range(100)]
    submit(scheduler, *[20] * 5000, at=61.0)
    served = serve(scheduler, 61.0, count=4500)
    # The first of the short requests pass on credit.
    leases = served[2500:]
    promoted = [lease.request for lease in leases if lease.promoted]
    all_work = sum(scheduler.work_s(lease.request) for lease in leases)
    in_order = [lease.request for lease in served if lease.promoted]
    assert in_order == overdue[: len(in_order)]
    assert sum(map(scheduler.work_s, promoted)) / all_work == pytest.approx(0.6, abs=0.03)


def test_a_request_that_is_overdue_by_the_setting_goes_before_fresh_short_ones():
    scheduler = scheduler_with(ONE_AT_A_TIME)
    scheduler.guard = Guard(overdue_after=0.5)
    (long,) = submit(scheduler, 50_000)
    submit(scheduler, *[20] * 10, at=0.6)
    assert serve(scheduler, 0.6)[0].request is long


def test_a_huge_request_keeps_one_engine_from_others_and_not_all():
    scheduler = scheduler_with(ROOMY, ROOMY)
    start(scheduler, 1000, 2000)
    submit(scheduler, 99_500)
    assert not scheduler.dispatch(61.0)
    submit(scheduler, *[100] * 200, at=95.0)
    leases = serve(scheduler, 95.0)
    assert len(leases) == 200
    assert {lease.engine_id for lease in leases} == {"1"}
