"""Whole runs on the virtual clock, and `ewsjf simulate`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.rivals import RIVALS, STOCK, stock
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import chat, mixed
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from tests.scheduling.driving import ORDERINGS

OURS = Setup(REFERENCE, 4, Flags(long_prefill_token_threshold=512))


def test_an_idle_engine_takes_one_step_and_the_relay_twice():
    timings = simulate(Trace([TraceRequest(5.0, 100, 3)]), OURS).timings
    assert timings.ttft[0] == pytest.approx(REFERENCE.times.step(100, 100**2, 0, 0) + 0.004)


@pytest.mark.parametrize("streamed", [True, False])
@pytest.mark.parametrize("ordering", [None, *ORDERINGS])
def test_every_request_finishes_and_runs_repeat(ordering, streamed):
    setup = replace(OURS, engines=2, ordering=ordering, streamed=streamed)
    first, again = (simulate(chat(200, 20), setup).timings for _ in range(2))
    assert (first.arrived_at < first.first_token_at).all()
    assert (first.first_token_at <= first.finished_at).all()
    assert np.array_equal(first.finished_at, again.finished_at)


def test_in_overload_short_requests_gain_and_long_ones_do_not_pay():
    trace = mixed(4000, 36)
    ours, fcfs = (simulate(trace, setup).timings.summary() for setup in (OURS, stock(OURS)))
    assert ours.short_ttft.mean < fcfs.short_ttft.mean / 30
    assert ours.ttft.max < 2 * fcfs.ttft.max
    assert ours.requests_per_s > 0.98 * fcfs.requests_per_s


def test_saturation_does_not_depend_on_the_offered_rate():
    slow, fast = (saturation_rate(mixed(4000, rate), OURS) for rate in (1, 100))
    assert slow == fast == pytest.approx(29.5, rel=0.06)


def test_compare_gives_every_rival_and_a_plot(tmp_path):
    trace, plot = tmp_path / "a $trace$.csv", tmp_path / "plot.png"
    trace.write_text("prompt_tokens,output_tokens\n" + "100,5\n3000,5\n" * 20)
    arguments = ["simulate", str(trace), "--compare", "--load=1.1", f"--plot={plot}", "--json"]
    report = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    assert [result["name"] for result in report["results"]] == [STOCK, *RIVALS, "EWSJF"]
    assert {result["completed"] for result in report["results"]} == {40}
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_table_says_that_it_is_simulated():
    assert "Simulated" in CliRunner().invoke(app, ["simulate", "--requests=50"]).stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--rate=1", "--load=1"], "not both"),
        (["--profile=h100"], "built-in profile"),
        (["--load=1", "--requests=1"], "too few requests"),
        (["--plot=plot.xyz", "--requests=5"], "xyz"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    result = CliRunner().invoke(app, ["simulate", *arguments])
    assert result.exit_code == 2 and cause in result.stderr
