"""What the Router does about a tuner's policy, with no help from the tuner."""

import asyncio
import time

import pytest

from ewsjf_ray.config import Settings
from ewsjf_ray.policies.versions import StaleVersion, SwapRefused
from ewsjf_ray.queue_manager.tuning import rollout
from ewsjf_ray.queue_manager.tuning.calls import TunerCalls
from ewsjf_ray.queue_manager.tuning.controller import PolicyController
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from tests.learning.monitored import POOR


class Router(TunerCalls):
    """A real Strategy on a clock that the test moves."""

    def __init__(self, state_dir, clock, **settings):
        self.run, self.clock = asyncio.Runner().run, clock
        self.scheduler = Scheduler(Policy())
        self.scheduler.add_engine("engine", Capacity(kv_tokens=50_000))
        self.controller = PolicyController(
            Settings(state_dir=str(state_dir), **settings), self.scheduler, None
        )
        self.run(self.controller.start())

    def begin(self, *, trial, seconds=100):
        return self.run(self.tuner_swap(POOR, "", self.controller.policy_version, seconds, trial))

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
            self.scheduler.release(lease, 0.0, 4)

    def look(self, after=0.0):
        self.clock.now += after
        self.run(self.controller.rollout.check())
        self.run(self.controller.rollout.enforce())
        return self.controller.policies.current


@pytest.fixture
def router(tmp_path, monkeypatch):
    class Clock:
        now = 1000.0
        time = staticmethod(time.time)

        def monotonic(self):
            return self.now

    clock = Clock()
    monkeypatch.setattr(rollout, "time", clock)
    monkeypatch.setattr("ewsjf_ray.queue_manager.tuning.controller.time", clock)
    router = Router(tmp_path, clock)
    router.serve(60)
    router.clock.now += 5
    return router


def test_a_winner_that_does_well_stays(router):
    version = router.begin(trial=False)
    router.serve(60)
    assert router.look().version == version
    assert "watched" in router.run(router.tuner_observe()).hold
    assert router.look(after=100).policy == router.scheduler.policy == POOR
    assert router.run(router.tuner_observe()).hold is None


def test_a_winner_that_harms_users_is_rolled_back(router):
    router.begin(trial=False)
    router.serve(60, wait_s=2)
    assert "where the load explains" in router.look().note
    assert router.scheduler.policy == Policy()


def test_the_harm_of_one_winner_does_not_excuse_the_next(router):
    for _ in range(2):
        router.begin(trial=False)
        router.serve(60, wait_s=2)
        assert router.look().policy == Policy()
        router.clock.now += 5
        router.serve(60)
        router.clock.now += 5


def test_a_watch_goes_on_after_a_restart(router, tmp_path):
    router.begin(trial=False)
    restarted = Router(tmp_path, router.clock)
    restarted.clock.now += 30
    restarted.serve(60, wait_s=2)
    assert restarted.look().policy == Policy()


@pytest.mark.parametrize("operator", ["pins", "sets"])
def test_the_watch_never_overrules_the_operator(router, operator):
    router.begin(trial=False)
    policies = router.controller.policies
    router.run(policies.pin(True) if operator == "pins" else policies.swap(POOR, "operator"))
    router.serve(60, wait_s=2)
    assert router.look().policy == POOR


@pytest.mark.parametrize(("wait_s", "seconds"), [(0, 15), (2, 100)])
def test_a_trial_ends_on_time_or_early_and_is_scored(router, wait_s, seconds):
    version = router.begin(trial=True, seconds=seconds)
    assert router.run(router.tuner_trial_end(version)) is None
    router.serve(60, wait_s)
    assert router.look().policy == Policy()
    end = router.run(router.tuner_trial_end(version))
    assert (end.requests, bool(end.regression)) == (60, wait_s > 0)
    assert end.measured.experience.short_s == pytest.approx(wait_s + 0.03)


def test_a_silent_tuner_loses_its_trial(router):
    version = router.begin(trial=True)
    assert router.look(after=15).policy == POOR
    router.run(router.tuner_trial_end(version))
    assert router.look(after=15).policy == POOR
    assert "silent" in router.look(after=15).note
    assert router.scheduler.policy == Policy()
    assert isinstance(router.run(router.tuner_trial_end(version)), SwapRefused)


def test_a_pin_ends_a_trial(router):
    router.begin(trial=True)
    router.run(router.controller.policies.pin(True))
    assert router.look().policy == Policy()


def test_a_stale_tuner_is_refused(router):
    seen = router.run(router.tuner_observe())
    router.run(router.controller.policies.swap(Policy(), "operator"))
    answer = router.run(router.tuner_swap(POOR, "", seen.version, 100, False))
    assert isinstance(answer, StaleVersion)
    assert router.scheduler.policy == Policy()


def test_the_initial_policy_holds_only_until_one_is_set(router, tmp_path):
    changed = Router(tmp_path, router.clock, scheduler={"initial": POOR})
    assert changed.scheduler.policy == POOR
    changed.run(changed.controller.policies.swap(Policy(), "operator"))
    assert Router(tmp_path, router.clock, scheduler={"initial": POOR}).scheduler.policy == Policy()


@pytest.mark.parametrize("state_dir", ["nowhere://bucket", f"{__file__}/state"])
def test_a_wrong_state_dir_stops_start_up_by_name(router, state_dir):
    with pytest.raises(ValueError, match="state_dir"):
        Router(state_dir, router.clock)
