"""The closed loop under `serve run`, with simulated engines running in real time.

python -m benchmarks.tuning_live shift | rounds
"""

import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import typer
from matplotlib.figure import Figure

from benchmarks.cells import SHIPPED_FLAGS
from benchmarks.output import IMAGES, heading, row
from ewsjf_ray.learning.reward import experience
from ewsjf_ray.learning.timings import SHORT_TOKENS
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.trace import Trace
from tests.harness import serve_run, wait_until
from tests.harness.operating import (
    ADMIN_KEY,
    driver_of,
    failures,
    put_policy,
    rounds,
    traffic,
    tuning_jobs,
    wait_until_ended,
)
from tests.learning.monitored import POOR

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

ENGINES, LOAD = 2, 0.7
CALM_S, AFTER_S, BIN_S = 15, 45, 5
MIX = Mix(mean_output=16)
"""The mixed workload with shorter replies, so that relaying tokens leaves CPU for the trials."""


def served(tuning, initial):
    engine = {"replicas": ENGINES, "profile": REFERENCE.name}
    args = {"engine": engine, "scheduler": {"initial": initial.model_dump()}, "tuning": tuning}
    return serve_run(args, env={"EWSJF_ADMIN_KEY": ADMIN_KEY})


def shifting_trace():
    """Short prompts only, for which order of arrival does no harm. Then long ones join them."""
    setup = Setup(REFERENCE, ENGINES, SHIPPED_FLAGS)
    rate = LOAD * saturation_rate(mixed(1000, 1, mix=MIX), setup)
    calm = mixed(round(rate * CALM_S), rate, 0, replace(MIX, short_share=1)).requests
    later = mixed(round(rate * 600), rate, 1, MIX).requests
    moved = [r._replace(arrived_at=r.arrived_at + calm[-1].arrived_at) for r in later]
    return Trace([*calm, *moved])


def with_tuning(trace):
    """Returns the timings, and the seconds at which the job started and its winner went in."""
    tuning = {"every": 25, "trials": 16, "min_requests": 600, "watch": AFTER_S}
    with served(tuning, POOR) as service, traffic(service, trace) as run:
        started_at = time.time()

        def winners():
            return [v for v in service.status()["tuning"]["history"] if v["source"] == "tuner"]

        (promoted,) = wait_until(winners, 300, "a promotion", every=0.5)
        print(f"Version {promoted['version']}: {promoted['note']}.")
        time.sleep(AFTER_S)
        kept = service.status()["policy_version"] == promoted["version"]
        print("It passed its watch." if kept else "It was ROLLED BACK.")
        wait_until_ended(run)

        versions = set()
        for policy in [POOR, Policy()] * 50:
            versions.add(put_policy(service, policy.model_dump()))
            time.sleep(0.1)
        sent = wait_until_ended(run)
        print(f"{len(versions)} swaps; {len(failures(run))} of {sent} requests failed.")
        job_at = tuning_jobs(service)[0]["start_time"] / 1000
    return run.timings(), job_at - started_at, promoted["at"] - started_at


def without_tuning(trace, seconds):
    with served({"every": None}, POOR) as service, traffic(service, trace) as run:
        time.sleep(seconds)
        wait_until_ended(run)
    return run.timings()


@app.command()
def shift():
    """From a policy with no lane: the workload shifts, and the periodic job promotes a policy.

    Then come 100 swaps. A second run gets the same requests with tuning off.
    """
    trace = shifting_trace()
    tuned, job_at, promoted_at = with_tuning(trace)
    end = promoted_at + AFTER_S
    runs = {"off": without_tuning(trace, end), "on": tuned}
    runs = {name: between(timings, 0, end) for name, timings in runs.items()}
    phases = {"calm": 0, "shifted": CALM_S, "job running": job_at, "promoted": promoted_at}

    columns = ("short mean", "short p99", "long p99", "user penalty")
    heading("Tuning off, then on", "phase", "requests", *columns)
    for phase, (start, stop) in zip(phases, pairwise([*phases.values(), end]), strict=True):
        parts = [between(timings, start, stop) for timings in runs.values()]
        pairs = zip(*map(figures, parts), strict=True)
        row(phase, len(parts[-1].ttft), *(", ".join(map(cell, pair)) for pair in pairs))
    draw(runs, phases)


def between(timings, start, stop):
    offsets = timings.arrived_at - timings.arrived_at[0]
    kept = (offsets >= start) & (offsets < stop)
    return timings.only(kept)


def figures(timings):
    summary, met = timings.summary(), experience(timings, REFERENCE.prefill_cost())
    return summary.short_ttft.mean, summary.short_ttft.p99, summary.long_ttft.p99, met.penalty


def draw(runs, phases):
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    for (name, timings), color in zip(runs.items(), ("0.6", "C3"), strict=True):
        short = timings.prompt_tokens <= SHORT_TOKENS
        bins = ((timings.arrived_at[short] - timings.arrived_at[0]) // BIN_S).astype(int)
        means = np.bincount(bins, timings.ttft[short]) / np.bincount(bins)
        edges = BIN_S * np.arange(len(means) + 1)
        axes.stairs(means, edges, baseline=None, lw=2, color=color, label=f"tuning {name}")
    for name, at in phases.items():
        axes.axvline(at, color="0.85", zorder=0)
        axes.text(at, 1.02, name, fontsize=9, transform=axes.get_xaxis_transform())
    axes.set(xlabel="seconds", ylabel="short mean TTFT (s), simulated engines", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(IMAGES / "tuning-live.png", dpi=110)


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
