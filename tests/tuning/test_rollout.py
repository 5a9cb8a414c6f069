"""What the queue manager does about a tuner's policy, with no help from the tuner."""

import asyncio
import time

import pytest

from ewsjf_ray.config import Settings
from ewsjf_ray.policies.versions import StaleVersion, SwapRefused
from ewsjf_ray.queue_manager.tuning import calls, rollout
from ewsjf_ray.queue_manager.tuning.controller import PolicyController
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.tuning.decision import Decision, FlagAdvice, StepFlags
from tests.learning.monitored import POOR


class Manager:
    """One model's real controller and scheduler, on a clock that the test moves."""

    def __init__(self, state_dir, clock, **settings):
        self.run, self.clock = asyncio.Runner().run, clock
        self.scheduler = Scheduler(Policy())
        self.scheduler.add_engine("engine", Capacity(kv_tokens=50_000), REFERENCE.times)
        self.controller = PolicyController(
            Settings(state_dir=str(state_dir), **settings), self.scheduler, None
        )
        self.run(self.controller.start())

    def model(self, name):
        return self

    def ask(self, call, *args, **kwargs):
        return self.run(call(self, None, *args, **kwargs))

    def begin(self, *, trial, seconds=100, base=None):
        base = base or self.controller.policy_version
        return self.ask(calls.roll_out, POOR, note="", base=base, seconds=seconds, trial=trial)

    def serve(self, count, wait_s=0.0):
        """Four short requests a second, each held back for `wait_s`."""
        monitor = self.controller.monitor
        for _ in range(count):
            self.clock.now += 0.25
            request, now = Request(self.clock.now - wait_s - 0.1, Sizes(100)), self.clock.now - 0.1
            self.scheduler.submit(request, now)
            monitor.arrived(request)
            (lease,) = self.scheduler.dispatch(now)
            monitor.admitted(lease)
            monitor.first_token(request, now + 0.03)
            monitor.ended(request, now + 0.09, 4)
            self.scheduler.release(lease, now + 0.09, 4)

    def look(self, after=0.0):
        self.clock.now += after
        self.run(self.controller.rollout.check())
        self.run(self.controller.rollout.enforce())
        return self.controller.policies.current


@pytest.fixture
def manager(tmp_path, monkeypatch):
    class Clock:
        now = 1000.0
        time = staticmethod(time.time)

        def monotonic(self):
            return self.now

    clock = Clock()
    monkeypatch.setattr(rollout, "time", clock)
    monkeypatch.setattr("ewsjf_ray.queue_manager.tuning.controller.time", clock)
    manager = Manager(tmp_path, clock)
    manager.serve(60)
    manager.clock.now += 5
    return manager


def test_a_winner_that_does_well_stays(manager):
    version = manager.begin(trial=False)
    manager.serve(60)
    assert manager.look().version == version
    assert "watched" in manager.ask(calls.observe, 100).hold
    assert manager.look(after=100).policy == manager.scheduler.policy == POOR
    assert manager.ask(calls.observe, 100).hold is None


def test_a_winner_that_harms_users_is_rolled_back(manager):
    manager.begin(trial=False)
    manager.serve(60, wait_s=2)
    assert "where the load explains" in manager.look().note
    assert manager.scheduler.policy == Policy()


@pytest.mark.parametrize(("left_after_s", "stays"), [(0.01, True), (3, False)])
def test_clients_that_leave_the_queue_count_only_if_they_were_late(
    manager, tmp_path, left_after_s, stays
):
    manager = Manager(tmp_path / "with-slo", manager.clock, slo={"ttft": 2})
    version, monitor = manager.begin(trial=False), manager.controller.monitor
    for _ in range(10):
        manager.serve(9)
        manager.clock.now += left_after_s
        monitor.arrived(request := Request(manager.clock.now - left_after_s, Sizes(100)))
        monitor.ended(request, manager.clock.now)
    assert (manager.look().version == version) == stays


def test_the_status_has_a_rounds_figures_and_its_advice_until_the_flags_change(manager):
    advice = FlagAdvice(StepFlags(8192, 4096), 0.3, 0.1, frozenset([StepFlags(2048, 0)]))
    won = Decision("it gained", POOR, 0.7, 0.8, advice)
    for decision, after in ((won, 0.8), (won.overruled("the policy is pinned"), 0.7)):
        manager.ask(calls.report, decision)
        last = manager.controller.status()["tuning"]["last_round"]
        assert (last["slo_attainment_before"], last["slo_attainment_after"]) == (0.7, after)
    assert last["reason"] == "no change: it gained, but the policy is pinned"

    shown = manager.controller.status()["tuning"]["flag_advice"]
    assert shown["flags"] == {"max-num-batched-tokens": 8192, "long-prefill-token-threshold": 4096}
    assert "10.0% of requests, against 30.0% now" in shown["summary"]
    manager.scheduler.add_engine("restarted", Capacity(50_000, **advice.flags._asdict()))
    assert manager.controller.status()["tuning"]["flag_advice"] is None


def test_the_harm_of_one_winner_does_not_excuse_the_next(manager):
    for _ in range(2):
        manager.begin(trial=False)
        manager.serve(60, wait_s=2)
        assert manager.look().policy == Policy()
        manager.clock.now += 5
        manager.serve(60)
        manager.clock.now += 5


def test_a_watch_goes_on_after_a_restart(manager, tmp_path):
    manager.begin(trial=False)
    restarted = Manager(tmp_path, manager.clock)
    restarted.clock.now += 30
    restarted.serve(60, wait_s=2)
    assert restarted.look().policy == Policy()


@pytest.mark.parametrize("operator", ["pins", "sets"])
def test_the_watch_never_overrules_the_operator(manager, operator):
    manager.begin(trial=False)
    policies = manager.controller.policies
    manager.run(policies.pin(True) if operator == "pins" else policies.swap(POOR, "operator"))
    manager.serve(60, wait_s=2)
    assert manager.look().policy == POOR


@pytest.mark.parametrize(("wait_s", "seconds"), [(0, 15), (2, 100)])
def test_a_trial_ends_on_time_or_early_and_is_scored(manager, wait_s, seconds):
    version = manager.begin(trial=True, seconds=seconds)
    assert manager.ask(calls.trial_end, version) is None
    manager.serve(60, wait_s)
    assert manager.look().policy == Policy()
    end = manager.ask(calls.trial_end, version)
    assert (end.requests, bool(end.regression)) == (60, wait_s > 0)
    assert end.measured.experience.short_s == pytest.approx(wait_s + 0.03)


def test_a_silent_tuner_loses_its_trial(manager):
    version = manager.begin(trial=True)
    assert manager.look(after=15).policy == POOR
    manager.ask(calls.trial_end, version)
    assert manager.look(after=15).policy == POOR
    assert "silent" in manager.look(after=15).note
    assert manager.scheduler.policy == Policy()
    assert isinstance(manager.ask(calls.trial_end, version), SwapRefused)


def test_a_pin_ends_a_trial(manager):
    manager.begin(trial=True)
    manager.run(manager.controller.policies.pin(True))
    assert manager.look().policy == Policy()


def test_a_stale_tuner_is_refused(manager):
    seen = manager.ask(calls.observe, 100)
    manager.run(manager.controller.policies.swap(Policy(), "operator"))
    answer = manager.begin(trial=False, base=seen.version)
    assert isinstance(answer, StaleVersion)
    assert manager.scheduler.policy == Policy()


def test_the_initial_policy_holds_only_until_one_is_set(manager, tmp_path):
    changed = Manager(tmp_path, manager.clock, scheduler={"initial": POOR})
    assert changed.scheduler.policy == POOR
    changed.run(changed.controller.policies.swap(Policy(), "operator"))
    assert (
        Manager(tmp_path, manager.clock, scheduler={"initial": POOR}).scheduler.policy == Policy()
    )


@pytest.mark.parametrize("state_dir", ["nowhere://bucket", f"{__file__}/state"])
def test_a_wrong_state_dir_stops_start_up_by_name(manager, state_dir):
    with pytest.raises(ValueError, match="state_dir"):
        Manager(state_dir, manager.clock)
