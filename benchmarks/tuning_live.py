"""The closed loop under `serve run`, with simulated engines running in real time.

python -m benchmarks.tuning_live shift | rounds
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import typer
from matplotlib.figure import Figure

from benchmarks.tuning import FLAGS, row, table
from ewsjf_ray.learning.timings import SHORT_TOKENS, Latency
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.simulator import Setup
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace
from tests.harness import serve_run, wait_until
from tests.tuning.monitored import POOR
from tests.tuning.operating import (
    ADMIN_KEY,
    driver_of,
    failures,
    has_ended,
    put_policy,
    rounds,
    traffic,
    tuning_jobs,
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

ENGINES, LOAD = 2, 0.7
CALM_S, AFTER_S = 15, 45
MIX = Mix(mean_output=16)
"""The mixed workload with shorter replies, so that relaying tokens leaves CPU for the trials."""


def served(tuning, initial):
    engine = {"replicas": ENGINES, "profile": REFERENCE.name}
    args = {"engine": engine, "scheduler": {"initial": initial.model_dump()}, "tuning": tuning}
    return serve_run(args, env={"EWSJF_ADMIN_KEY": ADMIN_KEY})


def shifting_trace():
    """Short prompts only, for which order of arrival does no harm. Then long ones join them."""
    rate = LOAD * saturation_rate(mixed(1000, 1, mix=MIX), Setup(REFERENCE, ENGINES, FLAGS))
    calm = mixed(round(rate * CALM_S), rate, 0, replace(MIX, short_share=1)).requests
    later = mixed(round(rate * 600), rate, 1, MIX).requests
    moved = [r._replace(arrived_at=r.arrived_at + calm[-1].arrived_at) for r in later]
    return Trace([*calm, *moved]), len(calm)


@app.command()
def shift(plot: Path = Path("docs/img/tuning-live.png")):
    """From a policy with no lane: the workload shifts, the periodic job promotes a policy.

    Then come 100 swaps under the same load.
    """
    trace, calm_requests = shifting_trace()
    tuning = {"every": 25, "trials": 16, "min_requests": 600, "watch": AFTER_S}
    with served(tuning, POOR) as service, traffic(service, trace) as run:
        decisions = [None]

        def promotion():
            status = service.status()["tuning"]
            if status["last_round"] != decisions[-1]:
                decisions.append(status["last_round"])
                print(f"After {len(run.calls)} requests, {decisions[-1]['reason']}.", flush=True)
            return [version for version in status["history"] if version["source"] == "tuner"]

        (promoted,) = wait_until(promotion, 300, "a promotion", every=0.5)
        promoted_at = time.perf_counter()
        print(f"Version {promoted['version']}: {promoted['note']}.")
        time.sleep(AFTER_S)
        kept = service.status()["policy_version"] == promoted["version"]
        print("It passed its watch." if kept else "It was ROLLED BACK.")
        print("Jobs:", {job["submission_id"]: job["status"] for job in tuning_jobs(service)})

        swaps_at, policies = time.perf_counter(), [POOR, Policy()]
        versions = set()
        for swap in range(100):
            versions.add(put_policy(service, policies[swap % 2].model_dump()))
            time.sleep(0.1)
        sent = list(run.calls)
        wait_until(lambda: all(map(has_ended, sent)))
        print(f"{len(versions)} swaps; {len(failures(run))} of {len(sent)} requests failed.\n")

    timings = run.timings()
    marks = {"shift": timings.arrived_at[calm_requests], "promotion": promoted_at}
    edges = [timings.arrived_at[0], *marks.values(), swaps_at]
    table("phase", "requests", "short mean TTFT", "short p99", "long p99")
    for name, start, stop in zip(("calm", "shifted", "tuned"), edges, edges[1:], strict=False):
        during = (timings.arrived_at >= start) & (timings.arrived_at < stop)
        is_short = timings.prompt_tokens <= SHORT_TOKENS
        short, long = (Latency.of(timings.ttft[during & kind]) for kind in (is_short, ~is_short))
        seconds = (f"{s:.2f} s" if s else "none" for s in (short.mean, short.p99, long.p99))
        row(name, during.sum(), *seconds)
    draw(timings, marks, swaps_at, plot)


def draw(timings, marks, until, path):
    shown = (timings.prompt_tokens <= SHORT_TOKENS) & (timings.arrived_at < until)
    start = timings.arrived_at[0]
    times, ttft = timings.arrived_at[shown] - start, timings.ttft[shown]
    bins = (times // 5).astype(int)
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.scatter(times, ttft, s=2, color="0.7")
    means = np.bincount(bins, ttft) / np.bincount(bins)
    axes.stairs(means, 5 * np.arange(len(means) + 1), baseline=None, lw=2, label="mean of 5 s")
    for (name, at), color in zip(marks.items(), ("C3", "C2"), strict=True):
        axes.axvline(at - start, color=color, linestyle="--", label=name)
    axes.set(xlabel="seconds", ylabel="short TTFT (s), simulated engines", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


@app.command("rounds")
def twenty_rounds(count: int = 20):
    """Small periodic rounds back to back, the third of them killed."""
    tuning = {"every": 1, "trials": 2, "min_requests": 20, "replay_requests": 200}
    tuning |= {"keep_rounds": 5, "min_gain": 1}
    seen, most_at_once, killed = {}, 0, False
    with served(tuning, Policy()) as service, traffic(service, mixed(50_000, 5, mix=MIX)) as run:
        while sum(bool(job["end_time"]) for job in seen.values()) < count:
            jobs = tuning_jobs(service)
            seen |= {job["submission_id"]: job for job in jobs}
            most_at_once = max(most_at_once, sum(not job["end_time"] for job in jobs))
            if len(seen) == 3 and not killed and (driver := driver_of(service, jobs[-1])):
                driver.kill()
                killed = True
            time.sleep(0.5)
        ended = [job for job in seen.values() if job["end_time"]]
        print("Statuses:", [job["status"] for job in ended])
        print("Distinct processes:", len({job["driver_info"]["pid"] for job in ended}))
        print("Most at once:", most_at_once)
        print(f"Kept: {len(rounds(service))} folders and {len(jobs)} jobs")
        print("Policy version:", service.status()["policy_version"])
        print(f"{len(failures(run))} of {len(run.calls)} requests failed.")


if __name__ == "__main__":
    app()
