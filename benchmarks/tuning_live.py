"""The closed loop under `serve run`, with simulated engines running in real time.

python -m benchmarks.tuning_live slo | rounds
"""

import time
from itertools import pairwise

import numpy as np
import typer
from matplotlib.figure import Figure

from benchmarks.output import IMAGES, heading, row
from ewsjf_ray.config import Slo
from ewsjf_ray.learning.slo import attainment, overshoot
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.workloads.generators import Mix, mixed
from tests.harness import serve_run, wait_until
from tests.harness.operating import (
    driver_of,
    failures,
    rounds,
    traffic,
    tuning_jobs,
    wait_until_ended,
)
from tests.learning.monitored import BURST_EVERY_S, completion_bursts

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

SLO = Slo(ttft=10, tpot=0.06)
AFTER_S = 60
MIX = Mix(mean_output=16)
"""The mixed workload with shorter replies, so that relaying tokens leaves CPU for the trials."""


def served(tuning, **args):
    engine = {"replicas": 2, "profile": "llama3.1-8b-a100"}
    return serve_run({"engine": engine, "tuning": tuning, **args})


@app.command()
def slo():
    """From the default policy, which misses an SLO: the periodic job promotes another."""
    tuning = {"every": 10, "min_requests": 300, "watch": AFTER_S}
    trace = completion_bursts(bursts=100)
    with served(tuning, slo=SLO.model_dump()) as service, traffic(service, trace) as run:
        started_at = time.time()

        def winners():
            return [v for v in service.status()["tuning"]["history"] if v["source"] == "tuner"]

        (promoted,) = wait_until(winners, 600, "a promotion", every=0.5)
        print(f"Version {promoted['version']}: {promoted['note']}.")
        time.sleep(AFTER_S)
        kept = service.status()["policy_version"] == promoted["version"]
        print("It passed its watch." if kept else "It was ROLLED BACK.")
        sent = wait_until_ended(run)
        print(f"{len(failures(run))} of {sent} requests failed.", service.status()["slo"])
        job_at = tuning_jobs(service)[0]["start_time"] / 1000 - started_at
    timings = run.timings()
    timings = timings.only(np.arange(len(timings.ttft)) < sent)
    offsets = timings.arrived_at - timings.arrived_at[0]

    phases = {"default": 0, "job running": job_at, "promoted": promoted["at"] - started_at}
    heading("Measured", "phase", "requests", "meet the SLO", "TTFT p99", "time per token p99")
    for phase, (start, stop) in zip(phases, pairwise([*phases.values(), np.inf]), strict=True):
        part = timings.only((offsets >= start) & (offsets < stop))
        summary = part.summary()
        tails = (summary.ttft.p99, summary.time_per_token.p99)
        row(phase, summary.requests, f"{attainment(SLO, part):.1%}", *map(cell, tails))
    draw(offsets, overshoot(SLO, timings) <= 1, phases)


def draw(offsets, met, phases):
    figure = Figure(figsize=(6.4, 3.0), layout="constrained")
    axes = figure.subplots()
    bursts = (offsets // BURST_EVERY_S).astype(int)
    shares = 100 * np.bincount(bursts, met) / np.maximum(np.bincount(bursts), 1)
    axes.stairs(shares, BURST_EVERY_S * np.arange(len(shares) + 1), baseline=None, lw=2, color="C3")
    for name, at in phases.items():
        axes.axvline(at, color="0.85", zorder=0)
        axes.text(at, 1.02, name, fontsize=9, transform=axes.get_xaxis_transform())
    axes.set(xlabel="seconds, on simulated engines", ylabel="% that meet the SLO", ylim=(0, 105))
    figure.savefig(IMAGES / "tuning-live.png", dpi=110)


@app.command("rounds")
def twenty_rounds(count: int = 20):
    """Small periodic rounds back to back, the third of them killed."""
    tuning = {"every": 1, "trials": 2, "min_requests": 20, "replay_requests": 200}
    tuning |= {"keep_rounds": 5, "min_gain": 1}
    seen, most_at_once, killed = {}, 0, False
    with served(tuning) as service, traffic(service, mixed(50_000, 5, mix=MIX)) as run:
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
