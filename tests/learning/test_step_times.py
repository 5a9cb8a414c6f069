"""The live fit, on the timings of a simulated engine that differs from its prior."""

from dataclasses import replace

import numpy as np
import pytest

from ewsjf_ray.learning.sample import BLANK_ROW
from ewsjf_ray.learning.step_times import (
    Intervals,
    fit_step_times,
    scaled_by_group,
    seconds_by_group,
)
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace

PROFILE = PROFILES["llama3.1-8b-a100"]
PRIOR = PROFILE.times
FLAGS = Flags(max_num_batched_tokens=4096, long_prefill_token_threshold=1024)
CAPACITY = FLAGS.capacity(PROFILE)


def served(times, users, requests=300, streamed=True):
    """The monitor's rows, and the time, after `users` have each sent requests one by one."""
    trace = [
        row._replace(after=(index - users,), pause_s=0.013) if index >= users else row
        for index, row in enumerate(mixed(requests, 1, mix=Mix(mean_output=60)).requests)
    ]
    setup = Setup(PROFILE.changed(times=times), 1, FLAGS, ordering=None)
    timings = simulate(Trace(trace), setup).timings
    rows = np.full(requests, BLANK_ROW)
    rows["prompt_tokens"] = rows["prefilled"] = timings.prompt_tokens
    rows["arrived_at"] = rows["admitted_at"] = timings.arrived_at
    rows["first_token_at"], rows["ended_at"] = timings.first_token_at, timings.finished_at
    rows["output_tokens"], rows["streamed"] = timings.output_tokens, streamed
    rows["sequences"] = rows["prompts"] = 1
    return rows, timings.finished_at.max()


def forecasts(times, users):
    """A decode step of that many users, and one with a chunk beside it."""
    return [times.step(chunk, chunk**2, users, users * 700) for chunk in (0, 1024)]


@pytest.mark.parametrize("users", [1, 8, 48])
@pytest.mark.parametrize(
    "factors", [(0.7, 1.3, 1, 1.3, 0.7, 1), (1.3, 0.7, 1.3, 1, 1.3, 2), (3, 12, 30, 50, 3, 1)]
)
def test_an_engine_is_learned_at_any_load(factors, users):
    truth = scaled_by_group(PRIOR, factors)
    fitted = fit_step_times(*served(truth, users), CAPACITY, PRIOR)
    assert forecasts(fitted, users) == pytest.approx(forecasts(truth, users), rel=0.12)


@pytest.mark.parametrize("streamed", [True, False])
def test_an_engine_ten_times_slower_is_learned_from_a_few_requests(streamed):
    truth = PRIOR.scaled(10)
    fitted = fit_step_times(*served(truth, 2, 6, streamed), CAPACITY, PRIOR)
    assert forecasts(fitted, 2) == pytest.approx(forecasts(truth, 2), rel=0.12)


def test_speculative_decoding_is_learned_as_quicker_tokens():
    rows, now = served(PRIOR, users=4)
    rows["output_tokens"] = 1 + 2.5 * (rows["output_tokens"] - 1)
    fitted = fit_step_times(rows, now, CAPACITY, PRIOR)
    assert fitted.decode_step(4, 2800) == pytest.approx(PRIOR.decode_step(4, 2800) / 2.5, rel=0.12)
    assert fitted.prefill(0, 3000) == pytest.approx(PRIOR.prefill(0, 3000), rel=0.12)


@pytest.mark.parametrize("are_computed", [True, False])
def test_the_timings_say_whether_hits_that_an_engine_denies_were_computed(are_computed):
    rows, now = served(PRIOR, users=4)
    if are_computed:
        rows["disputed"] = 0.9 * rows["prefilled"]
    else:
        rows["disputed"][::2] = 5000
        rows["prefilled"][::2] += 5000
    fitted = fit_step_times(rows, now, CAPACITY, PRIOR)
    assert forecasts(fitted, 4) == pytest.approx(forecasts(PRIOR, 4), rel=0.12)


def test_a_stalled_request_does_not_bend_the_fit():
    rows, now = served(PRIOR, users=2, requests=60)
    rows["admitted_at"][30] -= 2
    fitted = fit_step_times(rows, now, CAPACITY, PRIOR)
    assert forecasts(fitted, 2) == pytest.approx(forecasts(PRIOR, 2), rel=0.1)


def test_too_few_requests_give_no_fit():
    rows, now = served(PRIOR, users=1, requests=1)
    assert fit_step_times(rows, now, CAPACITY, PRIOR) is None
    assert fit_step_times(rows[:0], now, CAPACITY, PRIOR) is None


@pytest.mark.parametrize(
    "work", [(0, 0, 9, 5000), (700, 700**2, 40, 90_000), (16, 16 * 60_000, 0, 0), (8, 64, 1, 9000)]
)
def test_the_fit_prices_a_step_as_the_step_model_does(work):
    times = replace(PRIOR, experts_s=0.01, experts_half_tokens=16)
    interval = Intervals(*np.array([[0, 1, work[0] > 0, *work, 100]], float).T)
    seconds = times.step(*work) + times.front_end(100)
    assert seconds_by_group(times, interval).sum() == pytest.approx(seconds)
