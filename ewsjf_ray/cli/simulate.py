"""`ewsjf simulate`: a workload through the production scheduler, on modelled engines."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.documents import read_policy
from ewsjf_ray.cli.errors import clear_errors, plain, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, with_groups
from ewsjf_ray.cli.options import (
    JsonOption,
    ProfileOption,
    RateOption,
    RequestsOption,
    SeedOption,
    WorkloadArgument,
)
from ewsjf_ray.cli.progress import progress_bar
from ewsjf_ray.config import Slo
from ewsjf_ray.scheduling.backlog.ordering import OrderingName
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.workloads.hints import Hints, Users

if TYPE_CHECKING:
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.workloads.trace import Trace

FORMAT_VERSION = 1
CAVEAT = (
    "Flags are the step budget / long-prefill threshold / KV watermark. The built-in profiles "
    "rest on timings that predate current vLLM and mix no prefill with decode: `ewsjf calibrate` "
    "fits one to your own server."
)


def _load(text: str) -> float:
    """Nobody means 95 times the capacity."""
    number = float(text.removesuffix("%"))
    load = number / 100 if text.endswith("%") or number > 10 else number
    if not 0.01 <= load <= 100:
        raise typer.BadParameter("it must be a load such as 0.95 or 95%")
    return load


@clear_errors()
@with_groups
def simulate(
    workload: WorkloadArgument = "mixed",
    requests: RequestsOption = None,
    rate: RateOption = None,
    load: Annotated[
        float | None,
        typer.Option(
            parser=_load,
            metavar="LOAD",
            help="Instead of --rate: 1 or 100% is all that stock vLLM can do.",
        ),
    ] = None,
    seed: SeedOption = 0,
    profile: ProfileOption = None,
    engines: Annotated[int, typer.Option(min=1, max=1024)] = 4,
    scheduler: OrderingName = "ewsjf",
    policy: Annotated[Path | None, typer.Option(help="A file from `ewsjf policy show`.")] = None,
    max_num_batched_tokens: Annotated[
        int | None, typer.Option(min=1, help="Default: the shipped flag, or a profile file's own.")
    ] = None,
    long_prefill_token_threshold: Annotated[
        int | None,
        typer.Option(
            min=0, help="Default: the shipped flag, or a quarter of any other step budget."
        ),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also run each alternative, on its best flags.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="A .png, .svg or .pdf. With --compare: compare.png.")
    ] = None,
    slo: Slo = SLO,
    users: Users | None = USERS,
    hints: Hints = HINTS,
    as_json: JsonOption = False,
) -> None:
    """Run a workload through the production scheduler, against a step model of vLLM."""
    from dataclasses import asdict, replace

    from ewsjf_ray.cli.offline import flags_for, load_replay
    from ewsjf_ray.learning.slo import attainment
    from ewsjf_ray.loadgen import comparison
    from ewsjf_ray.simulation import rivals, simulator
    from ewsjf_ray.simulation.capacity import saturation_rate
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.workloads.source import is_sessions

    if load and rate:
        raise ValueError("give --rate or --load, not both")
    if (closed_loop := is_sessions(workload)) and load:
        raise ValueError("--users sets the load of sessions, and --load that of other workloads")
    replay, notes = load_replay(workload, requests, rate, seed, users, hints, profile, engines, slo)
    model = replay.setup.profile
    flags = flags_for(model, max_num_batched_tokens)
    if long_prefill_token_threshold is not None:
        flags = replace(flags, long_prefill_token_threshold=long_prefill_token_threshold)
    ours = Setup(model, engines, flags, scheduler, read_policy(policy) if policy else Policy())
    if load:
        rate = load * saturation_rate(replay.trace, ours)
        replay, notes = load_replay(
            workload, requests, rate, seed, users, hints, profile, engines, slo
        )
        notes.append(f"{load:.0%} load is {rate:.3g} requests a second.")
    trace = replay.trace
    tell(notes)

    setups = (_alternatives(trace, ours) if compare else {}) | {scheduler.upper(): ours}
    runs = {name: simulator.simulate(trace, setup).timings for name, setup in setups.items()}
    summaries = {name: timings.summary() for name, timings in runs.items()}
    met = {name: attainment(slo, timings) for name, timings in runs.items()}
    title = f"Simulated: {Path(workload).name} on {engines} x {model.name}"
    if as_json:
        results = [
            {
                "name": name,
                "flags": asdict(setups[name].flags),
                **asdict(summary),
                "slo_attainment": met[name],
            }
            for name, summary in summaries.items()
        ]
        report = {"format_version": FORMAT_VERSION, "simulated": True, "profile": model.name}
        report |= {"slo_attainment": met[scheduler.upper()], "results": results, "notes": notes}
        print(json.dumps(report, indent=2))
    else:
        described = {name: rivals.describe_flags(setup) for name, setup in setups.items()}
        columns = comparison.SESSIONS if closed_loop else comparison.OPEN_LOOP
        note = "" if closed_loop else " Short is the shorter half of the prompts."
        caption = plain(f"\n{title}.{note} {CAVEAT}", "dim")
        Console().print(comparison.table(summaries, described, columns, met), caption)
    if plot := plot or (Path("compare.png") if compare and not as_json else None):
        comparison.plot(runs, title, plot.expanduser())
        tell([f"Wrote {plot}."])


def _alternatives(trace: "Trace", ours: "Setup") -> dict[str, "Setup"]:
    from ewsjf_ray.simulation.rivals import STOCK, at_its_best, rivals_for, stock

    with progress_bar() as bar:
        names = bar.track(rivals_for(trace), description="choosing each rival's flags")
        return {STOCK: stock(ours)} | {name: at_its_best(name, ours, [trace])[0] for name in names}
