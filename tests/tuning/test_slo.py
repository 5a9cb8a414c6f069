"""The SLO: how it is counted, what it rewards, and the replay that it is tuned on."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.config import Slo
from ewsjf_ray.learning.reward import Experience, Yardstick
from ewsjf_ray.learning.slo import attainment, overshoots, smooth_misses
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES, REFERENCE
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.tuning.flag_advice import advise_flags
from ewsjf_ray.tuning.promotion import Window, decide
from ewsjf_ray.tuning.regression import Period, judge
from ewsjf_ray.tuning.replay import Replay, as_recorded, replay_of
from ewsjf_ray.workloads.agents import agent_session
from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.sessions import closed_loop
from ewsjf_ray.workloads.trace import Trace
from tests.learning.monitored import FLAGS, POOR, completion_bursts, observe

SLO = Slo(ttft=3, tpot=0.06)
SETUP = Setup(PROFILES["llama3.1-8b-a100"], 2, Flags(4096, None, 512))
BURSTS = Replay(completion_bursts(12), replace(SETUP, slo=SLO))
WINNER = Policy(bidding={"margin": 0.8})


@pytest.fixture(scope="module")
def sessions():
    return as_recorded(closed_loop(agent_session, Users(8, 900, pause_cap_s=10), 0), SETUP)


def test_attainment_on_values_worked_by_hand():
    timings = Timings(
        prompt_tokens=np.array([1000, 1000, 10_000, 1000, 1000, 1000]),
        output_tokens=np.array([11, 11, 11, 11, 1, 0]),
        arrived_at=np.zeros(6),
        first_token_at=np.array([2.1, 2.2, 3.0, 1.0, 1.0, np.nan]),
        finished_at=np.array([2.5, 2.5, 3.5, 2.6, 9.0, np.nan]),
    )
    slo = Slo(ttft="2s", ttft_per_1k_tokens="100ms", tpot="80ms")
    assert overshoots(slo, timings) == pytest.approx([1, 2.2 / 2.1, 1, 2, 1 / 2.1, np.inf])
    assert attainment(slo, timings) == 0.5
    assert attainment(Slo(tpot=1), timings) == 5 / 6
    assert attainment(Slo(), timings) is None


def test_the_smooth_count_rises_with_every_step_towards_a_miss():
    counts = [smooth_misses(np.array([ratio])) for ratio in (0, 0.5, 0.9, 1, 1.1, 2, np.inf)]
    assert counts == sorted(set(counts))
    assert (counts[0], counts[3], counts[-1]) == (0, 0.5, 1)


def test_each_class_is_judged_by_its_own_objective_and_batch_work_by_none():
    timings = Timings(
        prompt_tokens=np.full(3, 100),
        output_tokens=np.ones(3, int),
        arrived_at=np.zeros(3),
        first_token_at=np.array([1.0, 1.0, 900.0]),
        finished_at=np.array([1.0, 1.0, 900.0]),
        priority=np.array(list(Priority)),
    )

    def experience(**slo):
        return Yardstick(SETUP.profile.times, Slo(**slo), 512).experience(timings)

    assert experience().short_s == 1
    assert experience(ttft=2).attainment == 1
    assert experience(ttft=2, classes={"interactive": {"ttft": 0.5}}).attainment == 1 / 2
    assert experience(ttft=2, classes={"batch": {"ttft": 600}}).attainment == pytest.approx(2 / 3)
    only_one = experience(classes={"interactive": {"ttft": 2}})
    assert (only_one.slo_share, only_one.attainment) == (1 / 2, 1)
    assert experience(ttft=2).penalty < only_one.penalty < experience().penalty


def test_a_round_reports_the_attainment_of_the_engines_as_they_are():
    def met(missed, requests):
        return Experience(slo_share=1, slo_requests=requests, slo_penalty=missed, slo_missed=missed)

    windows = [
        Window(met(0.4, 100), met(0.2, 100)),
        Window(met(0.2, 300), met(0.1, 300)),
        Window(met(0.9, 400), met(0.8, 400), slowdown=1.1),
    ]
    decision = decide(WINNER, windows, 0.03)
    assert (decision.attainment_before, decision.attainment_after) == (0.75, 0.875)
    assert "%" not in decision.reason
    assert decide(WINNER, windows, 0.9).attainment_after == 0.75


def test_other_flags_are_advised_only_where_they_cut_the_misses_by_a_third():
    slo = Slo(ttft=0.1, ttft_per_1k_tokens=0.25)
    replay = Replay(mixed(300, 4), Setup(REFERENCE, 2, Flags(256, None, 64), slo=slo))
    advice = advise_flags(*replay.split(), Policy())
    assert advice.slo_missed_with_flags <= advice.slo_missed * 2 / 3
    assert advise_flags(*replay.with_flags(advice.flags).split(), Policy()) is None


def test_a_replay_keeps_who_asked_and_each_engines_own_speed():
    rows = [
        row._replace(tenant="acme", priority=Priority.INTERACTIVE, adapter="sql")
        if index % 2
        else row._replace(slo_ttft_s=1e-3)
        for index, row in enumerate(mixed(120, 8).requests)
    ]
    slow = REFERENCE.changed(times=REFERENCE.times.scaled(3), kv_tokens=20_000)
    fleet = ((REFERENCE, FLAGS), (slow, Flags(4096, None, 1024)))
    setup = Setup(REFERENCE, 2, fleet=fleet, slo=Slo(classes={"interactive": {"ttft": 60}}))
    replay = replay_of(observe(Trace(rows), setup, access={"tenant_weights": {"acme": 3}}))

    second = replay.trace.requests[1]
    assert (replay.setup.tenant_weights, second.adapter) == ({second.tenant: 3}, "adapter-1")
    assert [profile.times for profile, _ in replay.setup.fleet] == [REFERENCE.times, slow.times]
    assert [each.kv_tokens for each in replay.capacities] == [REFERENCE.kv_tokens, 20_000]
    assert replay.experience(Policy()).attainment == 0.5


def test_a_quiet_window_in_which_no_more_miss_does_not_stop_a_winner():
    def met(penalty, missed):
        return Experience(1, 1, 0.1, 0.1, 0, 1, 100, penalty, missed, missed)

    busy = [Window(met(0.6, 0.6), met(0.2, 0.2))] * 3
    assert decide(WINNER, [*busy, Window(met(0.01, 0), met(0.04, 0))], 0.03).winner
    assert not decide(WINNER, [*busy, Window(met(0.01, 0), met(0.04, 0.03))], 0.03).winner


def test_no_winner_gains_by_abandoning_long_requests():
    live = Experience(
        1, 10, 0.5, 0.3, 0, 1, 100, slo_penalty=0.4, slo_missed=0.4, slo_missed_long=0.4
    )
    won = live._replace(long_s=50, long_penalty=0.7, slo_penalty=0.25, slo_missed=0.25)
    assert "long requests" in decide(WINNER, [Window(live, won)] * 2, 0.03).reason
    assert decide(WINNER, [Window(live, won._replace(slo_missed_long=0.2))] * 2, 0.03).winner


@pytest.mark.parametrize(
    ("before", "after", "harmful"), [(Policy(), POOR, True), (POOR, Policy(), False)]
)
def test_the_watch_judges_by_the_slo(before, after, harmful):
    seen = observe(BURSTS.trace, replace(BURSTS.setup, policy=before), swap=(59, after))
    verdict = judge(seen, Period(before, 0, 59), None)
    assert ("missed the SLO" in (verdict.regression or "")) == harmful


def test_recorded_sessions_replay_closed_loop_on_warm_engines(sessions):
    seen = observe(sessions, SETUP)
    replay = replay_of(seen)
    assert np.mean([bool(row.after) for row in replay.trace.requests]) > 0.85
    real, newest = seen.sample.timings(), replay.part(-60, None)
    replayed = newest.run(Policy()).timings
    assert replayed.cached_share > 0.85
    assert np.median(replayed.ttft) == pytest.approx(np.median(real.ttft[-60:]), rel=0.5)


def test_a_replay_is_sized_by_engine_time(sessions):
    agents, completions = Replay(sessions, SETUP).latest(40), BURSTS.latest(40)
    assert 5 * len(agents) < len(completions) < len(BURSTS)
    assert completions.trace.requests[-1] == BURSTS.trace.requests[-1]


def test_simulate_reports_attainment():
    def report(*slo):
        arguments = ["simulate", "--requests=100", "--json", *slo]
        return json.loads(CliRunner().invoke(app, arguments).stdout)["slo_attainment"]

    assert (report(), report("--slo-ttft=1h"), report("--slo-tpot=1ms") < 0.1) == (None, 1, True)
    assert (
        0.5 < report("--slo-ttft=200ms") < report("--slo-ttft=200ms", "--slo-ttft-per-1k-tokens=1")
    )


@pytest.mark.parametrize("command", ["simulate", "bench", "tune", "plan"])
@pytest.mark.parametrize("flag", ["--slo-ttft", "--slo-ttft-per-1k-tokens", "--slo-tpot"])
def test_a_wrong_slo_is_refused_by_its_flag(command, flag):
    result = CliRunner().invoke(app, [command, "mixed", f"{flag}=-1"])
    assert result.exit_code == 2 and f"{flag}: " in result.stderr
