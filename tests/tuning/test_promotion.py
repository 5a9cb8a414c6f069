"""The reward, the search space, and the rules by which a policy wins or is found harmful."""

from math import log

import numpy as np
import pytest

from ewsjf_ray.config import RewardSettings, Slo
from ewsjf_ray.learning.reward import Experience, Yardstick, measure
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.tuning.promotion import Window, decide, nominate
from ewsjf_ray.tuning.regression import Period, judge
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.results import new_round
from ewsjf_ray.tuning.search import Trial, searcher
from ewsjf_ray.tuning.space import Space
from ewsjf_ray.workloads.generators import chat, mixed
from ewsjf_ray.workloads.trace import Trace
from tests.learning.monitored import FLAGS, POOR, observe

SETUP = Setup(REFERENCE, 2, FLAGS)
REPLAY = Replay(mixed(400, 10), SETUP)


def test_eq_5_on_values_worked_by_hand():
    prompts, arrived = np.array([100, 100, 1200, 100]), np.array([0.0, 1, 2, 10])
    timings = Timings(prompts, prompts, arrived, arrived + np.array([1, 1, 9, 4]), arrived)
    spans = [Span(100, 101, 100), Span(1200, 1201, 1200)]
    met = Yardstick.of(StepTimes(0.1, 0, 0, 0, 0), Slo(), spans, prompts).experience(timings)
    assert met[:5] == pytest.approx((3, 9, 3 / (3 + 1), 9 / (9 + 3), 0.8 / (0.8 + 0.2)))

    lambdas = RewardSettings(compactness=1, balance=2, proliferation=3, user=4)
    balance, user = -(0.75 * log(0.75) + 0.25 * log(0.25)) / log(2), 0.75 * 0.75 + 0.8 / 4
    expected = 1 * 1 + 2 * balance - 3 * 2 / 256 - 4 * user
    assert measure(met, spans, prompts).reward(lambdas) == pytest.approx(expected)


def test_tidy_queues_cannot_buy_a_slower_service():
    poor, default = (REPLAY.terms(RewardSettings(), p) for p in (POOR, Policy()))
    assert poor["reward"] < default["reward"] - 0.1
    for name in ("compactness", "balance", "proliferation", "user"):
        assert 0 <= poor[name] <= 1 and 0 <= default[name] <= 1


def test_the_live_policy_is_the_first_trial_even_out_of_range():
    live = Policy(weights={"base": {"intercept": 0}}, bidding={"late_bid": 5})
    space = Space(live, REPLAY)
    search, policies = searcher(space, seed=0), []
    for number in range(12):
        policies.append(space.policy(search.suggest(str(number))))
        search.on_trial_complete(str(number), {"reward": -number})
    assert policies[:2] == [live, Policy()]
    assert len(set(policies)) == 12


def test_trials_keep_a_released_policys_retired_keys_and_start_from_the_last_rounds_best():
    live = Policy(admission={"pace_s": 0.05, "long_share": 0.4})
    earlier = Policy(weights={"base": {"intercept": 3}}, admission={"pace_s": 9})
    space = Space(live, REPLAY, [earlier])
    first, second, *_ = map(space.policy, space.first_points())
    assert first == live
    assert (second.weights, second.admission) == (earlier.weights, live.admission)


def test_the_search_leaves_alone_what_is_switched_off_or_cannot_matter():
    def searched(policy, replay):
        return set(Space(policy, replay).domains())

    chats = Replay(chat(50, 5), SETUP)
    assert searched(Policy(), chats) - searched(Policy(), REPLAY) == {
        "placement.affinity_weight",
        "cache.horizon_scale",
        "cache.rotation_boost",
    }
    assert not any("placement" in name for name in searched(Policy().as_published(), chats))


def test_a_winner_that_would_lose_throughput_is_passed_over():
    modest = Policy(weights={"base": {"intercept": 1.01}})
    trials = [
        Trial(p, {"reward": r, "user": -r}) for p, r in ((Policy(), 0), (POOR, 2), (modest, 1))
    ]
    space = Space(Policy(), REPLAY)
    assert nominate(trials, space, REPLAY).winner == modest
    assert "lose throughput" in nominate(trials[:2], space, REPLAY).reason
    assert "none of 1 trials" in nominate(trials[:1], space, REPLAY).reason


def met(short, long_s=10, long=0.5):
    return Experience(0, long_s, short, long, 0)


@pytest.mark.parametrize(
    ("usual", "last", "refusal"),
    [
        (met(0.3), met(0.3), None),
        (met(0.25), met(0.55), None),
        (met(0.49), met(0.49), "min_gain"),
        (met(0.5), met(0.1), "may be luck"),
        (met(0.1), met(0.6), "rose on part"),
        (met(0.1), met(0.1, long_s=21, long=0.66), "long requests"),
    ],
)
def test_a_winner_must_hold_on_all_of_the_unseen_traffic(usual, last, refusal):
    windows = [Window(met(0.5), won) for won in [*[usual] * 5, last]]
    decision = decide(POOR, windows, min_gain=0.03)
    assert (decision.winner is None) == bool(refusal)
    assert (refusal or "from 0.375 to 0.275") in decision.reason


@pytest.mark.parametrize("streamed", [True, False])
@pytest.mark.parametrize(
    ("policy", "rate", "harmful"),
    [(POOR, 9, True), (Policy(), 9, False), (Policy(), 14, False), (Policy(), 25, False)],
)
def test_harm_is_told_from_load(policy, rate, harmful, streamed):
    before = mixed(500, 9, seed=1).requests
    at = before[-1].arrived_at + 1e-3
    after = [r._replace(arrived_at=r.arrived_at + at) for r in mixed(300, rate, seed=2).requests]
    setup = Setup(REFERENCE, 2, FLAGS, streamed=streamed)
    seen = observe(Trace([*before, *after]), setup, swap=(at, policy))
    assert bool(judge(seen, Period(Policy(), 0, at), None).regression) == harmful


def test_twenty_rounds_leave_only_the_newest_and_nothing_else_is_touched(tmp_path):
    (tmp_path / "tuning" / "notes").mkdir(parents=True)
    for number in range(20):
        (tmp_path / "tuning" / f"round-20200101-0000{number:02}-abcd" / "trial").mkdir(parents=True)
    new_round(str(tmp_path), keep_rounds=3).write("round.json", b"{}")
    names = sorted(path.name for path in (tmp_path / "tuning").iterdir())
    assert names[:3] == ["notes", "round-20200101-000018-abcd", "round-20200101-000019-abcd"]
    assert len(names) == 4
