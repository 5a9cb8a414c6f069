"""What every ordering must do, and where each one differs."""

from math import inf

import pytest

from ewsjf_ray.scheduling.request import Priority
from tests.scheduling.driving import (
    ONE_AT_A_TIME,
    ORDERINGS,
    ROOMY,
    admitted,
    scheduler_with,
    serve,
    submit,
)

every_ordering = pytest.mark.parametrize("ordering", ORDERINGS)


def order(scheduler, now=0.0):
    return [lease.request for lease in serve(scheduler, now)]


@every_ordering
def test_equal_requests_go_in_order_of_arrival(ordering):
    scheduler = scheduler_with(ONE_AT_A_TIME, ordering=ordering)
    requests = [submit(scheduler, 100, at=number / 10)[0] for number in range(10)]
    assert order(scheduler, 1.0) == requests


@every_ordering
def test_a_cancelled_request_is_gone(ordering):
    scheduler = scheduler_with(ONE_AT_A_TIME, ordering=ordering)
    first, second, third = submit(scheduler, 100, 100, 100)
    assert scheduler.cancel(second, 0) and not scheduler.cancel(second, 0)
    assert scheduler.waiting == 2
    assert order(scheduler) == [first, third]


@every_ordering
def test_a_retry_keeps_its_age_and_avoids_the_engine_that_failed(ordering):
    scheduler = scheduler_with(ONE_AT_A_TIME, ONE_AT_A_TIME, ordering=ordering)
    (request,) = submit(scheduler, 100)
    (failed,) = scheduler.dispatch(0)
    submit(scheduler, 100, at=1.0)
    scheduler.release(failed, 0.0)
    request.avoid = frozenset({failed.engine_id})
    scheduler.submit(request, 1.0)
    retry = scheduler.dispatch(1.0)[0]
    assert retry.request is request and retry.engine_id != failed.engine_id


@every_ordering
def test_requests_wait_for_an_engine_that_is_not_draining(ordering):
    scheduler = scheduler_with(ROOMY, ordering=ordering)
    scheduler.pause_engine("0", until=inf)
    submit(scheduler, 100)
    assert admitted(scheduler) == []
    scheduler.add_engine("new", ROOMY)
    assert admitted(scheduler) == [100]


@every_ordering
def test_priority_classes_come_before_length_and_age(ordering):
    scheduler = scheduler_with(ONE_AT_A_TIME, ordering=ordering)
    batch = submit(scheduler, 10, priority=Priority.BATCH)
    normal = submit(scheduler, 100, at=5.0)
    interactive = submit(scheduler, 4000, at=9.0, priority=Priority.INTERACTIVE)
    assert order(scheduler, 9.0) == interactive + normal + batch


@every_ordering
@pytest.mark.parametrize("weight", [1, 3])
def test_tenants_share_by_weighted_tokens_however_they_cut_their_work(ordering, weight):
    scheduler = scheduler_with(ROOMY, ordering=ordering)
    scheduler.set_tenant_weights({"long": weight})
    submit(scheduler, *[100] * 5000, tenant="short")
    submit(scheduler, *[2000] * 1000, tenant="long")
    tokens = {"short": 0, "long": 0}
    for lease in serve(scheduler, 100.0, count=3000):
        tokens[lease.request.tenant] += lease.length
    assert tokens["long"] / tokens["short"] == pytest.approx(weight, rel=0.05)


@every_ordering
def test_an_idle_tenant_saves_up_no_credit(ordering):
    scheduler = scheduler_with(ONE_AT_A_TIME, ordering=ordering)
    submit(scheduler, *[100] * 100, tenant="steady")
    serve(scheduler, count=50)
    submit(scheduler, *[100] * 100, tenant="late")
    tenants = [lease.request.tenant for lease in serve(scheduler, count=20)]
    assert 9 <= tenants.count("late") <= 11


@pytest.mark.parametrize(
    ("ordering", "expected"),
    [
        ("fcfs", [4000, 1034, 300, 100]),
        ("sjf", [100, 300, 1034, 4000]),
        ("wspt", [1034, 100, 300, 4000]),  # all but 10 tokens of the 1034 are cached
        ("hrrn", [1034, 300, 4000, 100]),  # wait over cost: 49, 16, 1.6, 0
    ],
)
def test_each_baseline_has_its_own_order(ordering, expected):
    scheduler = scheduler_with(ONE_AT_A_TIME, ordering=ordering)
    submit(scheduler, 1034, blocks=tuple(range(8)))
    scheduler.release(*scheduler.dispatch(0), 0.0, output_tokens=0)
    submit(scheduler, 4000, at=0.0)
    submit(scheduler, 1034, at=0.01, blocks=tuple(range(8)))
    submit(scheduler, 300, at=0.1)
    submit(scheduler, 100, at=1.0)
    assert [request.sizes.prompt_tokens for request in order(scheduler, 1.0)] == expected
