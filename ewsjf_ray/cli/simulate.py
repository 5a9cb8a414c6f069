"""`ewsjf simulate`: a workload through the production scheduler, on modelled engines."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.documents import read_policy
from ewsjf_ray.cli.errors import clear_errors, plain, tell
from ewsjf_ray.cli.options import (
    JsonOption,
    RateOption,
    RequestsOption,
    SeedOption,
    WorkloadArgument,
)
from ewsjf_ray.cli.progress import progress_bar
from ewsjf_ray.config import EngineSettings
from ewsjf_ray.scheduling.ordering import OrderingName
from ewsjf_ray.scheduling.policy import Policy

if TYPE_CHECKING:
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.workloads.trace import Trace

FORMAT_VERSION = 1
CAVEAT = (
    "Flags are the step budget / long-prefill threshold / KV watermark. The built-in profiles "
    "rest on timings that predate current vLLM and mix no prefill with decode: `ewsjf calibrate` "
    "fits one to your own server."
)


@clear_errors()
def simulate(
    workload: WorkloadArgument = "mixed",
    requests: RequestsOption = None,
    rate: RateOption = None,
    load: Annotated[
        float | None,
        typer.Option(min=0.01, max=100, help="Instead of --rate: 1 is all that stock vLLM can do."),
    ] = None,
    seed: SeedOption = 0,
    profile: Annotated[
        str, typer.Option(help="A built-in profile, or a file from `ewsjf calibrate`.")
    ] = EngineSettings().profile,
    engines: Annotated[int, typer.Option(min=1, max=1024)] = 4,
    scheduler: OrderingName = "ewsjf",
    policy: Annotated[Path | None, typer.Option(help="A file from `ewsjf policy show`.")] = None,
    max_num_batched_tokens: Annotated[
        int | None, typer.Option(min=1, help="Default: the profile's.")
    ] = None,
    long_prefill_token_threshold: Annotated[
        int | None, typer.Option(min=0, help="Default: a quarter of the step budget.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also run each alternative, on its best flags.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="A .png, .svg or .pdf. With --compare: compare.png.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run a workload through the production scheduler, against a step model of vLLM."""
    from dataclasses import asdict

    from ewsjf_ray.loadgen import comparison
    from ewsjf_ray.simulation import rivals, simulator
    from ewsjf_ray.simulation.capacity import saturation_rate
    from ewsjf_ray.simulation.engine import Flags
    from ewsjf_ray.simulation.profiles import load_profile
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.workloads.source import load_workload

    if load and rate:
        raise ValueError("give --rate or --load, not both")
    model = load_profile(profile)
    budget = max_num_batched_tokens or model.max_num_batched_tokens
    threshold = long_prefill_token_threshold
    flags = Flags(budget, None, budget // 4 if threshold is None else threshold)
    ours = Setup(model, engines, flags, scheduler, read_policy(policy) if policy else Policy())
    context = min(model.max_model_len, model.kv_tokens)
    trace, notes = load_workload(workload, requests, rate, seed, context)
    if load:
        rate = load * saturation_rate(trace, ours)
        trace, notes = load_workload(workload, requests, rate, seed, context)
        notes.append(f"{load:.0%} load is {rate:.3g} requests a second.")
    tell(notes)

    setups = (_alternatives(trace, ours) if compare else {}) | {scheduler.upper(): ours}
    runs = {name: simulator.simulate(trace, setup).timings for name, setup in setups.items()}
    summaries = {name: timings.summary() for name, timings in runs.items()}
    title = f"Simulated: {Path(workload).name} on {engines} x {model.name}"
    if as_json:
        results = [
            {"name": name, "flags": asdict(setups[name].flags), **asdict(summary)}
            for name, summary in summaries.items()
        ]
        head = {"format_version": FORMAT_VERSION, "simulated": True, "profile": model.name}
        print(json.dumps({**head, "results": results, "notes": notes}, indent=2))
    else:
        described = {name: rivals.describe_flags(setup) for name, setup in setups.items()}
        caption = plain(f"\n{title}. {CAVEAT}", "dim")
        Console().print(comparison.table(summaries, described), caption)
    if plot := plot or (Path("compare.png") if compare and not as_json else None):
        comparison.plot(runs, title, plot.expanduser())
        tell([f"Wrote {plot}."])


def _alternatives(trace: "Trace", ours: "Setup") -> dict[str, "Setup"]:
    from ewsjf_ray.simulation.rivals import RIVALS, STOCK, at_its_best, stock

    with progress_bar() as bar:
        names = bar.track(RIVALS, description="choosing each rival's flags")
        return {STOCK: stock(ours)} | {name: at_its_best(name, ours, [trace])[0] for name in names}
