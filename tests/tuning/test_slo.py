"""The SLO: how it is counted, what it rewards, and the replay that it is tuned on."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.config import RewardSettings, Slo
from ewsjf_ray.learning.reward import Experience
from ewsjf_ray.learning.slo import attainment, overshoots, smooth_misses
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.tuning.promotion import FINALISTS, Window, decide, nominate
from ewsjf_ray.tuning.refit import replay_of
from ewsjf_ray.tuning.regression import Period, judge
from ewsjf_ray.tuning.replay import Replay, as_recorded
from ewsjf_ray.tuning.search import Trial
from ewsjf_ray.tuning.space import Space, paced
from ewsjf_ray.workloads.agents import agent_session
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.sessions import closed_loop
from ewsjf_ray.workloads.transforms import at_once
from tests.learning.monitored import completion_bursts, observe

SETUP = Setup(PROFILES["llama3.1-8b-a100"], 2, Flags(4096, None, 512))
SLO = Slo(ttft=10, tpot=0.06)
BURSTS = Replay(completion_bursts(12), SETUP, SLO)
PACED = paced(Policy(), BURSTS)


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


def test_a_pace_meets_a_tight_time_per_token_and_the_reward_follows_the_slo():
    def terms(slo, policy):
        return replace(BURSTS, slo=slo).terms(RewardSettings(), policy)

    assert terms(SLO, PACED)["slo_missed"] < terms(SLO, Policy())["slo_missed"] / 3
    assert terms(SLO, PACED)["reward"] > terms(SLO, Policy())["reward"]
    assert terms(Slo(ttft=2), PACED)["reward"] < terms(Slo(ttft=2), Policy())["reward"]


def test_a_pace_gives_way_in_an_overload():
    backlog = Replay(at_once(completion_bursts(40)), SETUP)
    brief = Policy(admission={"pace_s": 0.03, "pace_hold_s": 1})
    slow, usual = (backlog.run(each).timings.summary().seconds for each in (brief, Policy()))
    assert slow < usual + 1


def test_the_first_guess_is_nominated_where_all_the_best_trials_would_lose_throughput():
    narrow = [Policy(admission={"prefill_steps": 0.1 + n / 1000}) for n in range(FINALISTS)]
    ranked = [Policy(), PACED, *narrow]
    trials = [Trial(policy, {"reward": rank}) for rank, policy in enumerate(ranked)]
    assert nominate(trials, Space(Policy(), BURSTS), BURSTS).winner == PACED


def test_a_quiet_window_in_which_no_more_miss_does_not_stop_a_winner():
    def met(penalty, missed):
        return Experience(1, 1, 0.1, 0.1, 0, 1, 100, penalty, missed, missed)

    busy = [Window(met(0.6, 0.6), met(0.2, 0.2))] * 3
    assert decide(PACED, [*busy, Window(met(0.01, 0), met(0.04, 0))], 0.03).winner
    assert not decide(PACED, [*busy, Window(met(0.01, 0), met(0.04, 0.03))], 0.03).winner


def test_no_winner_gains_by_abandoning_long_requests():
    live = Experience(
        1, 10, 0.5, 0.3, 0, 1, 100, slo_penalty=0.4, slo_missed=0.4, slo_missed_long=0.4
    )
    won = live._replace(long_s=50, long_penalty=0.7, slo_penalty=0.25, slo_missed=0.25)
    assert "long requests" in decide(PACED, [Window(live, won)] * 2, 0.03).reason
    assert decide(PACED, [Window(live, won._replace(slo_missed_long=0.2))] * 2, 0.03).winner


@pytest.mark.parametrize(
    ("before", "after", "harmful"), [(PACED, Policy(), True), (Policy(), PACED, False)]
)
def test_the_watch_judges_by_the_slo(before, after, harmful):
    seen = observe(BURSTS.trace, replace(SETUP, policy=before), swap=(59, after), slo=SLO)
    verdict = judge(replace(seen, prior=SETUP.profile), Period(before, 0, 59), None)
    assert ("missed the SLO" in (verdict.regression or "")) == harmful


def test_a_round_starts_from_the_best_of_the_last():
    learned = Policy(placement={"patience": 2.5})
    space = Space(Policy(), BURSTS, earlier=[learned])
    assert [space.policy(point) for point in space.first_points()] == [Policy(), PACED, learned]


def test_recorded_sessions_replay_closed_loop_on_warm_engines(sessions):
    seen = replace(observe(sessions, SETUP), prior=SETUP.profile)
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
