"""What the scheduler and the simulator cost: `python -m benchmarks.speed`."""

import resource
from statistics import median
from time import perf_counter

from benchmarks.seeds import FOUR_A100S
from ewsjf_ray.scheduling.leases import Capacity
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.queues import Span
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import mixed

QUEUES, WIDTH = 32, 128
DECISIONS = 5000


def decision_seconds(waiting: int) -> float:
    """One release, one dispatch and one submission, with the backlog spread over every queue."""
    scheduler = Scheduler(Policy())
    scheduler.repartition([Span(i * WIDTH, (i + 1) * WIDTH, i * WIDTH) for i in range(QUEUES)], 0)
    scheduler.add_engine("engine", Capacity(kv_tokens=55_000, max_num_seqs=1))
    for number in range(waiting + 1):
        scheduler.submit(Request(0.0, number % QUEUES * WIDTH + 1), 0.0)
    (lease,) = scheduler.dispatch(0.0)
    started = perf_counter()
    for number in range(DECISIONS):
        now = number * 1e-3
        scheduler.release(lease, 0.0, 16)
        scheduler.submit(Request(now, lease.request.prompt_tokens), now)
        (lease,) = scheduler.dispatch(now)
    return (perf_counter() - started) / DECISIONS


def main() -> None:
    trace = mixed(200_000, 28)
    started = perf_counter()
    simulated = simulate(trace, FOUR_A100S).timings.summary().seconds
    took = perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"200,000 requests: {took:.1f} s, {simulated / took:.0f}x real time, {peak:.0f} MB")

    rounds = [(decision_seconds(100), decision_seconds(100_000)) for _ in range(5)]
    few, many = map(median, zip(*rounds, strict=True))
    print(f"A decision: {few * 1e6:.0f} us with 100 waiting, {many * 1e6:.0f} us with 100,000")
    print(f"Ratio: {many / few:.2f}")


if __name__ == "__main__":
    main()
