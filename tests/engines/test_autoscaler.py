"""The autoscaler on a virtual clock, in front of simulated engines."""

from itertools import groupby

from benchmarks.autoscaling import START_S, Scaled
from ewsjf_ray.config import AutoscalingSettings
from ewsjf_ray.engines.autoscaler import Autoscaler
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from tests.scheduling.driving import ROOMY, scheduler_with, start

SETTINGS = AutoscalingSettings(min_replicas=0, upscale_delay=10, downscale_delay=60)


def engines_for(slo):
    """Once steady traffic, which one engine can finish, has run for a while."""
    seconds = 2 * START_S
    trace = Trace([TraceRequest(arrived_at, 3500, 10) for arrived_at in range(seconds)])
    scaler = Autoscaler(SETTINGS, engines=1, now=0)
    Scaled(trace, Setup(REFERENCE, engines=1, slo=slo), scaler, until=seconds - 1).run()
    return scaler.target


def test_the_same_traffic_gets_more_engines_under_a_tighter_slo():
    assert engines_for(Slo(ttft=10, tpot=1)) == 1 < engines_for(Slo(ttft=10, tpot=0.03))


def test_the_first_call_starts_an_engine_at_once_and_an_idle_model_gives_it_up_after_the_delay():
    scheduler, scaler = Scheduler(Policy()), Autoscaler(SETTINGS, engines=0, now=0)
    assert scaler.decide(scheduler, 1) == 0
    scheduler.submit(request := Request(2, Sizes(10)), 2)
    assert scaler.decide(scheduler, 2) == 1
    scheduler.cancel(request, 2)
    assert [scaler.decide(scheduler, now) for now in (3, 61, 64)] == [1, 1, 0]
    assert scaler.decide(scheduler, 65, batch_pressure=2) == 1


def test_memory_that_fills_adds_an_engine_before_it_is_full_and_only_for_a_while():
    scheduler, scaler = scheduler_with(ROOMY), Autoscaler(SETTINGS, engines=1, now=0)
    start(scheduler, 1000, max_output_tokens=1)
    targets = []
    for now in range(1, 1500):
        used = (0.2 if now < 600 else 0.85) + 0.001 * (now % 2)
        scheduler.correct_engine("0", used, waiting=0, now=now)
        targets.append(scaler.decide(scheduler, now))
    assert [target for target, _ in groupby(targets)] == [1, 2, 1]
