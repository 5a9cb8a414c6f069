"""Values worked out from the paper's formulas and algorithms."""

import pytest

from ewsjf_ray.scheduling.backlog.queues import MAX_BUBBLES, QueueSet, Span
from ewsjf_ray.scheduling.backlog.score import queue_weights, score
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Partitioning, Policy, Weight, Weights
from ewsjf_ray.scheduling.step_times import StepTimes
from tests.scheduling.driving import ONE_AT_A_TIME, ROOMY, admitted, scheduler_with, serve, submit

TWO_QUEUES = [Span(100, 200, 150), Span(1000, 2000, 1500)]
FOUR_QUEUES = [Span(0, 50, 25), Span(50, 150, 100), Span(150, 250, 200), Span(250, 450, 350)]


def test_eq_1():
    # qf = 3/100, cs = 2 / 0.5, so 0.03 * (1 + 2*4 + 0.5 * ln 100)
    assert score(99, 2.0, 3, (1.0, 2.0, 0.5), 0.5) == pytest.approx(0.33907755)


def test_prefill_cost_is_quadratic():
    scheduler = scheduler_with()
    scheduler.prior = StepTimes(0.02, 1e-4, 1e-8, 0, 0)
    assert submit(scheduler, 2000)[0].price == pytest.approx(0.02 + 0.2 + 0.04)


def test_weights_follow_the_mean_length_and_stay_positive():
    weights = Weights(urgency=Weight(slope=-0.001, intercept=2), fairness=Weight(slope=0.01))
    assert queue_weights(weights, 500) == pytest.approx((1, 1.5, 6))
    assert queue_weights(weights, 5000)[1] > 0


def test_a_queue_is_scored_by_its_oldest_request_and_its_own_weights():
    scheduler = scheduler_with(spans=TWO_QUEUES, weights={"urgency": {"slope": 0.002}})
    scheduler.prior = StepTimes(0, 0.001, 0, 0, 0)
    submit(scheduler, 1999, at=0.0)
    submit(scheduler, 1000, at=1.0)
    # qf = 2/2000, w_urgency = 0.002 * 1500 + 1, cs = 3.998 / 1.999, ln 2000 = 7.6009
    assert scheduler.snapshot(3.998).queues[1].score == pytest.approx(0.0166009)


@pytest.mark.parametrize(
    ("length", "span"),
    [
        (100, (100, 200)),
        (220, (100, 200)),  # within 10% above
        (221, (200, 349)),  # a bubble, cut off by its neighbour
        (500, (372, 628)),
        (899, (771, 1000)),
        (900, (1000, 2000)),  # within 10% below
        (10, (0, 60)),  # the gap below the first queue is only 100 wide
        (2200, (1000, 2000)),
        (5000, (4872, 5128)),
    ],
)
def test_algorithm_2(length, span):
    assert QueueSet(Policy().as_published(), TWO_QUEUES).assign(length, 0).span[:2] == span


@pytest.mark.parametrize("length", [40, 4000, 100_000])
def test_by_default_a_bubble_is_as_wide_as_its_length_asks(length):
    assert QueueSet(Policy()).assign(length, 0).span[:2] == (0.75 * length, 1.25 * length)


def test_a_cold_start_makes_a_bubble_and_indices_start_at_1():
    queues = QueueSet(Policy())
    long, short = queues.assign(3000, 0), queues.assign(40, 0)
    assert (short.index, long.index, long.bubble) == (1, 2, True)


def test_bubbles_are_bounded():
    queues = QueueSet(Policy(partitioning=Partitioning(max_queues=1, bubble_width=2)))
    for power in range(10, 60):
        last = queues.assign(2**power, 0)
    assert len(queues.queues) == 1 + MAX_BUBBLES
    assert last is queues.queues[-1]


def test_overlapping_queues_are_refused():
    with pytest.raises(ValueError, match="overlap"):
        QueueSet(Policy(), [Span(0, 10, 5), Span(9, 20, 15)])


def test_only_queues_that_stayed_empty_are_removed():
    scheduler = scheduler_with(spans=TWO_QUEUES, partitioning={"empty_seconds": 10})
    submit(scheduler, 1500)
    scheduler.dispatch(9)
    assert scheduler.spans == TWO_QUEUES
    scheduler.dispatch(11)
    assert scheduler.spans == TWO_QUEUES[1:]


def test_a_queue_of_slow_traffic_is_kept():
    scheduler = scheduler_with(ROOMY, spans=TWO_QUEUES, partitioning={"empty_seconds": 10})
    submit(scheduler, 150, 1500)
    serve(scheduler)
    scheduler.dispatch(3600)
    assert scheduler.spans == TWO_QUEUES


@pytest.mark.parametrize("ordering", ["paper", "ewsjf"])
def test_algorithm_1_fills_from_the_best_queue_then_from_its_neighbours(ordering):
    scheduler = scheduler_with(Capacity(100_000), spans=FOUR_QUEUES, ordering=ordering)
    scheduler.guard = None
    submit(scheduler, 160, at=0.0)
    submit(scheduler, 10, 100, 240, 400, at=100.0)
    # By score alone the 10 would follow the 160, but its queue is not adjacent.
    assert admitted(scheduler, 110.0) == [160, 240, 100, 400, 10]


def test_backfill_leaves_the_room_that_the_winner_waits_for():
    scheduler = scheduler_with(Capacity(kv_tokens=500), spans=FOUR_QUEUES, ordering="paper")
    submit(scheduler, 300)
    scheduler.dispatch(0)
    submit(scheduler, 240, at=0.0)
    submit(scheduler, 100, at=1.0)
    assert admitted(scheduler, 1.0) == []


def test_waiting_lifts_a_long_request_over_a_fresh_short_one():
    def first_served(now):
        scheduler = scheduler_with(ONE_AT_A_TIME, spans=TWO_QUEUES, ordering="paper")
        submit(scheduler, 1000)
        submit(scheduler, 100, at=now)
        return serve(scheduler, now)[0].request.sizes.prompt_tokens

    # (1 + ln 101) / 101 = 2/1001 * (1 + W/0.147 + ln 1001) at W = 2.927
    assert (first_served(2.9), first_served(2.95)) == (100, 1000)


def test_repartitioning_keeps_ages():
    scheduler = scheduler_with(spans=TWO_QUEUES)
    submit(scheduler, 150, at=1.0)
    submit(scheduler, 1500, at=2.0)
    scheduler.repartition([Span(0, 4000, 800)], 5.0)
    (queue,) = scheduler.snapshot(5.0).queues
    assert (queue.waiting, queue.oldest_wait_s) == (2, 4.0)
