"""The Router against plain vLLM and its `priority` policy, on real vLLM for the CPU.

    scripts/setup-cpu-vllm
    python -m benchmarks.real_vllm --output real_vllm.json

It calibrates a profile, lets the simulator pick each contender's engine flags, measures
capacity, and offers all three the same requests at 120% of it, in alternating runs. Beside each
measurement stands the simulator's prediction. It takes about 20 minutes on two cores.
"""

import asyncio
import json
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import requests as http
import typer

from benchmarks.cpu_plan import (
    CONTENDERS,
    FIGURES,
    LOAD,
    PLAIN,
    StepFlags,
    average,
    best_flags,
    predict,
    workload,
)
from benchmarks.output import heading, row
from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.loadgen.calibration import calibrate
from ewsjf_ray.loadgen.client import Options, replay
from ewsjf_ray.loadgen.limits import find_limits
from ewsjf_ray.loadgen.report import Report
from ewsjf_ray.loadgen.server import discover
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import load_profile, save_profile
from ewsjf_ray.vllm_api.flags import command_line
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once, at_rate, first
from tests.harness import Process, cpu_vllm, free_port, loopback_env, serve_run, wait_until
from tests.harness.processes import HOST

LIGHT_LOAD = 0.6

FlagsOption = Annotated[
    tuple[int, int] | None,
    typer.Option(help="Tokens a step, and long-prefill threshold. Default: the simulator's best."),
]


@contextmanager
def starting_vllm(
    engine: dict[str, Any], vllm_args: dict[str, Any], folder: Path
) -> Iterator[Process]:
    """With no priorities sent, the `priority` policy is FCFS, so one server can stand for both."""
    port = free_port()
    flags = vllm_args | {"scheduling-policy": "priority", "host": HOST, "port": port}
    command = [engine["command"][0], engine["model"], *command_line(flags)]
    with Process(command, loopback_env(folder), folder / f"{port}.log") as server:
        server.url = f"http://{HOST}:{port}"
        yield server


def ready(server: Process) -> str:
    health = f"{server.url}/health"
    wait_until(lambda: server.check_running() or http.get(health, timeout=30).ok, 900, every=1)
    return server.url


async def calibrated(url: str) -> Profile:
    server = await discover(url)
    limits, _ = await find_limits(server, Options(), max_num_batched_tokens=PLAIN.tokens)
    fit = await calibrate(
        server, limits.model_copy(update={"name": "cpu-vllm", "async_scheduling": False}), Options()
    )
    print(f"{fit.profile}\nFits its probes to {fit.mean_error:.1%}, {fit.worst_error:.1%} at worst")
    return fit.profile


async def measured(trace: Trace, url: str, priority: bool = False) -> Report:
    return Report.of(await replay(trace, await discover(url), Options(priority=priority)))


@dataclass
class Experiment:
    profile: Profile
    flags: dict[str, StepFlags]
    urls: dict[str, str]
    output: Path | None
    runs: dict[str, list[Report]] = field(default_factory=lambda: defaultdict(list))
    predictions: dict[str, Summary] = field(default_factory=dict)

    def run(self, contender: str, load: str, trace: Trace) -> Summary:
        label = f"{contender}, {load}"
        report = asyncio.run(measured(trace, self.urls[contender], contender == "priority"))
        self.runs[label].append(report)
        self.predictions[label] = predict(trace, self.profile, contender, self.flags[contender])
        self.show(label, [report])
        for remark in (*report.warnings, *report.errors):
            print(remark)
        if self.output:
            self.output.write_text(json.dumps(self.as_dict(), indent=2))
        return report.summary

    def show(self, label: str, reports: list[Report]) -> None:
        summaries = [report.summary for report in reports]
        cells = [f"{average(summaries, figure):.2f}" for figure in FIGURES]
        cells.append(str(sum(report.failed for report in reports)))
        for figure in ("requests/s", "mean"):
            error = average([self.predictions[label]], figure) / average(summaries, figure) - 1
            cells.append(f"{error:+.0%}")
        row(label, *cells)

    def ratio(self, figure: str, one: str, other: str) -> float:
        runs = (self.runs[f"{contender}, {LOAD:.0%}"] for contender in (one, other))
        above, below = (average([report.summary for report in reports], figure) for reports in runs)
        return above / below

    def as_dict(self) -> dict[str, Any]:
        return {
            "profile": self.profile.model_dump(),
            "flags": self.flags,
            "measured": {label: [r.as_dict() for r in runs] for label, runs in self.runs.items()},
            "predicted": {label: asdict(summary) for label, summary in self.predictions.items()},
        }


def compare(experiment: Experiment, trace: Trace, runs: int) -> None:
    columns = ["run", *FIGURES, "failed", "simulator: requests/s", "simulator: mean"]
    for url in set(experiment.urls.values()):
        asyncio.run(measured(at_once(workload(8, seed=99)), url))  # Warm-up.
    heading("Each run", *columns)
    capacity = experiment.run("fcfs", "all at once", at_once(trace)).requests_per_s
    for number in range(runs):
        for contender in np.roll(CONTENDERS, -number).tolist():
            experiment.run(contender, f"{LOAD:.0%}", at_rate(trace, LOAD * capacity))
    light = at_rate(first(trace, len(trace.requests) // 2), LIGHT_LOAD * capacity)
    experiment.run("fcfs", f"{LIGHT_LOAD:.0%}", light)
    heading("Means", *columns)
    for label, reports in experiment.runs.items():
        experiment.show(label, reports)
    for rival in CONTENDERS[:-1]:
        print(
            f"Against {rival}: short mean TTFT {experiment.ratio('short mean', rival, 'ewsjf'):.1f}"
            f"x lower, throughput {experiment.ratio('requests/s', 'ewsjf', rival):.3f}x"
        )


def main(
    requests: Annotated[int, typer.Option(min=20)] = 100,
    runs: Annotated[int, typer.Option(min=1)] = 3,
    seed: int = 0,
    profile: Annotated[str | None, typer.Option(help="Use this one, and do not calibrate.")] = None,
    fcfs: FlagsOption = None,
    priority: FlagsOption = None,
    ewsjf: FlagsOption = None,
    output: Path | None = None,
) -> None:
    if not (engine := cpu_vllm()):
        raise SystemExit("Run scripts/setup-cpu-vllm first, or set EWSJF_CPU_VLLM to its folder.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if profile:
            fitted = load_profile(profile)
        else:
            with starting_vllm(engine, PLAIN.vllm_args(), folder) as server:
                fitted = asyncio.run(calibrated(ready(server)))
        save_profile(fitted, folder / "profile.json")
        given = dict(zip(CONTENDERS, (fcfs, priority, ewsjf), strict=True))
        flags = {} if all(given.values()) else best_flags(fitted, requests)
        flags |= {contender: StepFlags(*pair) for contender, pair in given.items() if pair}
        print(flags, flush=True)
        rivals = {
            step: stack.enter_context(starting_vllm(engine, step.vllm_args(), folder))
            for step in {flags["fcfs"], flags["priority"]}
        }
        engine |= {"vllm_args": flags["ewsjf"].vllm_args(), "replicas": 1}
        engine |= {"profile": str(folder / "profile.json")}
        urls = {"ewsjf": stack.enter_context(serve_run({"engine": engine})).url}
        urls |= {rival: ready(rivals[flags[rival]]) for rival in CONTENDERS[:-1]}
        compare(Experiment(fitted, flags, urls, output), workload(requests, seed), runs)


if __name__ == "__main__":
    typer.run(main)
