"""The Router against plain vLLM and its `priority` policy, on real vLLM for the CPU.

    scripts/setup-cpu-vllm
    python -m benchmarks.real_vllm --output real_vllm.json

It calibrates a profile, lets the simulator pick each contender's long-prefill threshold, measures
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
from operator import attrgetter
from pathlib import Path
from statistics import mean
from typing import Annotated, Any

import numpy as np
import requests as http
import typer

from ewsjf_ray.bench.calibration import calibrate
from ewsjf_ray.bench.client import Options, replay
from ewsjf_ray.bench.limits import find_limits
from ewsjf_ray.bench.report import Report
from ewsjf_ray.bench.server import discover
from ewsjf_ray.engines.flags import command_line
from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import load_profile, save_profile
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_rate, first
from tests.harness import Process, cpu_vllm, free_port, loopback_env, serve_run, wait_until
from tests.harness.processes import HOST

CONTENDERS = ("fcfs", "priority", "ewsjf")
STEP_TOKENS = 512
THRESHOLDS = (0, 64, 128, 192, 256, 384)
LOAD = 1.2
LIGHT_LOAD = 0.6
THROUGHPUT_FLOOR = 0.98
FIGURES = {
    "short mean": attrgetter("short_ttft.mean"),
    "short p99": attrgetter("short_ttft.p99"),
    "mean": attrgetter("ttft.mean"),
    "longest": attrgetter("ttft.max"),
    "requests/s": attrgetter("requests_per_s"),
}

Threshold = Annotated[int | None, typer.Option(help="Default: the best in the simulator.")]


def workload(requests: int, seed: int) -> Trace:
    """The mixed workload, with outputs short enough for a CPU."""
    outputs = np.random.default_rng([seed, 1]).integers(4, 28, requests, endpoint=True).tolist()
    rows = zip(mixed(requests, 1, seed).requests, outputs, strict=True)
    return Trace([row._replace(output_tokens=output) for row, output in rows])


def at_once(trace: Trace) -> Trace:
    return Trace([row._replace(arrived_at=0.0) for row in trace.requests])


def predict(trace: Trace, profile: Profile, contender: str, threshold: int) -> Summary:
    order = "priority" if contender == "priority" else "fcfs"
    flags = Flags(long_prefill_token_threshold=threshold, scheduling_policy=order)
    setup = Setup(profile, 1, flags, ordering="ewsjf" if contender == "ewsjf" else None)
    return simulate(trace, setup).timings.summary()


def best_threshold(profile: Profile, contender: str, requests: int) -> int:
    """The lowest short mean TTFT that keeps throughput, on other requests than the runs use."""
    traces = [workload(requests, seed) for seed in range(100, 105)]
    rates = [predict(at_once(trace), profile, "fcfs", 0).requests_per_s for trace in traces]
    offered = [at_rate(trace, LOAD * rate) for trace, rate in zip(traces, rates, strict=True)]
    runs = {t: [predict(trace, profile, contender, t) for trace in offered] for t in THRESHOLDS}
    throughput = {t: average(runs[t], "requests/s") for t in THRESHOLDS}
    kept = [t for t in THRESHOLDS if throughput[t] >= THROUGHPUT_FLOOR * max(throughput.values())]
    return min(kept, key=lambda threshold: average(runs[threshold], "short mean"))


def average(summaries: list[Summary], figure: str) -> float:
    return mean(FIGURES[figure](summary) or 0 for summary in summaries)


def vllm_args(threshold: int) -> dict[str, Any]:
    return {
        "dtype": "float32",  # Many CPUs only emulate bfloat16, at an eighth of the speed.
        "load-format": "dummy",
        "hf-overrides": {"num_hidden_layers": 6},
        "max-num-batched-tokens": STEP_TOKENS,
        "long-prefill-token-threshold": threshold,
    }


@contextmanager
def starting_vllm(engine: dict[str, Any], threshold: int, folder: Path) -> Iterator[Process]:
    """With no priorities sent, the `priority` policy is FCFS, so one server can stand for both."""
    port = free_port()
    flags = vllm_args(threshold) | {"scheduling-policy": "priority", "host": HOST, "port": port}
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
    limits, _ = await find_limits(server, Options(), max_num_batched_tokens=STEP_TOKENS)
    fit = await calibrate(server, limits.model_copy(update={"name": "cpu-vllm"}), Options())
    print(f"{fit.profile}\nFits its probes to {fit.mean_error:.1%}, {fit.worst_error:.1%} at worst")
    return fit.profile


async def measured(trace: Trace, url: str, priority: bool = False) -> Report:
    return Report.of(await replay(trace, await discover(url), Options(priority=priority)))


@dataclass
class Experiment:
    profile: Profile
    thresholds: dict[str, int]
    urls: dict[str, str]
    output: Path | None
    runs: dict[str, list[Report]] = field(default_factory=lambda: defaultdict(list))
    predictions: dict[str, Summary] = field(default_factory=dict)

    def run(self, contender: str, load: str, trace: Trace) -> Summary:
        label = f"{contender}, {load}"
        report = asyncio.run(measured(trace, self.urls[contender], contender == "priority"))
        self.runs[label].append(report)
        threshold = self.thresholds[contender]
        self.predictions[label] = predict(trace, self.profile, contender, threshold)
        print(self.row(label, [report]), *report.warnings, *report.errors, sep="\n", flush=True)
        if self.output:
            self.output.write_text(json.dumps(self.as_dict(), indent=2))
        return report.summary

    def row(self, label: str, reports: list[Report]) -> str:
        summaries = [report.summary for report in reports]
        cells = [f"{average(summaries, figure):.2f}" for figure in FIGURES]
        cells.append(str(sum(report.failed for report in reports)))
        for figure in ("requests/s", "mean"):
            error = average([self.predictions[label]], figure) / average(summaries, figure) - 1
            cells.append(f"{error:+.0%}")
        return f"| {label} | {' | '.join(cells)} |"

    def ratio(self, figure: str, one: str, other: str) -> float:
        runs = (self.runs[f"{contender}, {LOAD:.0%}"] for contender in (one, other))
        above, below = (average([report.summary for report in reports], figure) for reports in runs)
        return above / below

    def as_dict(self) -> dict[str, Any]:
        return {
            "profile": self.profile.model_dump(),
            "thresholds": self.thresholds,
            "measured": {label: [r.as_dict() for r in runs] for label, runs in self.runs.items()},
            "predicted": {label: asdict(summary) for label, summary in self.predictions.items()},
        }


def compare(experiment: Experiment, trace: Trace, runs: int) -> None:
    columns = ["run", *FIGURES, "failed", "simulator: requests/s", "simulator: mean"]
    heading = f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}"
    for url in set(experiment.urls.values()):
        asyncio.run(measured(at_once(workload(8, seed=99)), url))  # Warm-up.
    print(heading)
    capacity = experiment.run("fcfs", "all at once", at_once(trace)).requests_per_s
    for number in range(runs):
        for contender in np.roll(CONTENDERS, -number).tolist():
            experiment.run(contender, f"{LOAD:.0%}", at_rate(trace, LOAD * capacity))
    light = at_rate(first(trace, len(trace.requests) // 2), LIGHT_LOAD * capacity)
    experiment.run("fcfs", f"{LIGHT_LOAD:.0%}", light)
    print(heading)
    for label, reports in experiment.runs.items():
        print(experiment.row(label, reports))
    for rival in CONTENDERS[:-1]:
        print(
            f"Against {rival}: short mean TTFT {experiment.ratio('short mean', rival, 'ewsjf'):.1f}"
            f"x lower, throughput {experiment.ratio('requests/s', 'ewsjf', rival):.3f}x"
        )


def main(
    requests: Annotated[int, typer.Option(min=20)] = 200,
    runs: Annotated[int, typer.Option(min=1)] = 3,
    seed: int = 0,
    profile: Annotated[str | None, typer.Option(help="Use this one, and do not calibrate.")] = None,
    fcfs_threshold: Threshold = None,
    priority_threshold: Threshold = None,
    ewsjf_threshold: Threshold = None,
    output: Path | None = None,
) -> None:
    if not (engine := cpu_vllm()):
        raise SystemExit("Run scripts/setup-cpu-vllm first, or set EWSJF_CPU_VLLM to its folder.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers: dict[int, Process] = {}

        def server(threshold: int) -> Process:
            if threshold not in servers:
                servers[threshold] = stack.enter_context(starting_vllm(engine, threshold, folder))
            return servers[threshold]

        fitted = load_profile(profile) if profile else asyncio.run(calibrated(ready(server(0))))
        save_profile(fitted, folder / "profile.json")
        given = (fcfs_threshold, priority_threshold, ewsjf_threshold)
        thresholds = {
            contender: best_threshold(fitted, contender, requests) if value is None else value
            for contender, value in zip(CONTENDERS, given, strict=True)
        }
        print(f"Long-prefill thresholds: {thresholds}", flush=True)
        rivals = {contender: server(thresholds[contender]) for contender in CONTENDERS[:-1]}
        engine |= {"vllm_args": vllm_args(thresholds["ewsjf"]), "replicas": 1}
        engine |= {"profile": str(folder / "profile.json")}
        app = stack.enter_context(serve_run({"engine": engine}))
        urls = {contender: ready(rival) for contender, rival in rivals.items()} | {"ewsjf": app.url}
        compare(Experiment(fitted, thresholds, urls, output), workload(requests, seed), runs)


if __name__ == "__main__":
    typer.run(main)
