"""`ewsjf simulate`: a workload through the production scheduler, on modelled engines."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ewsjf_ray.cli import options
from ewsjf_ray.cli.documents import read_policy
from ewsjf_ray.cli.errors import clear_errors, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, group, with_groups
from ewsjf_ray.cli.hardware import GpuOption, Hardware, ModelOption, TensorParallelOption
from ewsjf_ray.config import Slo
from ewsjf_ray.scheduling.backlog.ordering import OrderingName
from ewsjf_ray.workloads.hints import Hints, Users

if TYPE_CHECKING:
    from ewsjf_ray.simulation.profile import Profile
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.workloads.trace import Trace

NO_SCHEDULER = "none"


def _read_load(text: str) -> float:
    """Reads `0.95`, `95%` or `95`. Nobody means 95 times the capacity."""
    number = float(text.removesuffix("%"))
    load = number / 100 if text.endswith("%") or number > 10 else number
    if not 0.01 <= load <= 100:
        raise typer.BadParameter("it must be a load such as 0.95 or 95%")
    return load


def _vllm_flags(
    max_num_batched_tokens: Annotated[
        int | None, typer.Option(min=1, help="The step budget.", rich_help_panel="vLLM")
    ] = None,
    long_prefill_token_threshold: Annotated[
        int | None, typer.Option(min=0, help="The largest chunk.", rich_help_panel="vLLM")
    ] = None,
    max_num_seqs: Annotated[
        int | None, typer.Option(min=1, help="The most that run at once.", rich_help_panel="vLLM")
    ] = None,
    async_scheduling: Annotated[
        bool | None, typer.Option(help="Plan a step during the last.", rich_help_panel="vLLM")
    ] = None,
) -> dict[str, int]:
    """Those that were given, as `engine.vllm_args` would hold them."""
    flags = {
        "max-num-batched-tokens": max_num_batched_tokens,
        "long-prefill-token-threshold": long_prefill_token_threshold,
        "max-num-seqs": max_num_seqs,
        "async-scheduling": async_scheduling,
    }
    return {name: value for name, value in flags.items() if value is not None}


VLLM_FLAGS = group(_vllm_flags)


@clear_errors()
@with_groups
def simulate(
    workload: options.WorkloadArgument = "mixed",
    requests: options.RequestsOption = None,
    rate: options.RateOption = None,
    load: Annotated[
        float | None,
        typer.Option(
            parser=_read_load,
            metavar="LOAD",
            help="Instead of --rate: 1 or 100% is all that stock vLLM can do.",
        ),
    ] = None,
    seed: options.SeedOption = 0,
    profile: options.ProfileOption = None,
    model: ModelOption = None,
    gpu: GpuOption = None,
    tensor_parallel_size: TensorParallelOption = None,
    engines: Annotated[int, typer.Option(min=1, max=1024)] = 4,
    scheduler: Annotated[
        Literal[OrderingName, "none"],
        typer.Option(help="`none` is the engines alone, behind a least-loaded balancer."),
    ] = "ewsjf",
    policy: Annotated[Path | None, typer.Option(help="A file from `ewsjf policy show`.")] = None,
    batch: Annotated[
        str | None, typer.Option(help="A second workload, to wait in the batch class.")
    ] = None,
    batch_requests: Annotated[
        int | None, typer.Option(min=1, help="How many of the batch's requests.")
    ] = None,
    batch_cap: Annotated[
        int | None,
        typer.Option(min=1, help="The most batch requests that a rival keeps open on an engine."),
    ] = None,
    client_timeout: Annotated[
        float | None,
        typer.Option(help="Seconds without a first token, after which a client sends again."),
    ] = None,
    compare: Annotated[
        bool,
        typer.Option(
            "--compare", help="Also run each rival on its best flags. With an SLO, find goodputs."
        ),
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="A .png, .svg or .pdf. With --compare: compare.png.")
    ] = None,
    vllm_flags: dict[str, int] = VLLM_FLAGS,
    slo: Slo = SLO,
    users: Users | None = USERS,
    hints: Hints = HINTS,
    as_json: options.JsonOption = False,
) -> None:
    """Run a workload through the production scheduler, against a step model of vLLM."""
    from ewsjf_ray.cli.offline import load_scenario
    from ewsjf_ray.cli.simulate_contenders import beside_rivals, run_contender
    from ewsjf_ray.cli.simulate_report import Report
    from ewsjf_ray.planning.batch_work import has_batch_beside, with_batch, without_batch
    from ewsjf_ray.simulation.capacity import saturation_rate
    from ewsjf_ray.workloads.source import is_sessions

    if load and rate:
        raise ValueError("give --rate or --load, not both")
    if load and is_sessions(workload):
        raise ValueError("--users sets the load of sessions, and --load that of other workloads")
    if batch_requests and not batch:
        raise ValueError("--batch-requests goes with --batch")
    if client_timeout is not None and not (client_timeout > 0 and is_sessions(workload)):
        raise ValueError("--client-timeout takes seconds above 0, and is for sessions")
    if policy and scheduler == NO_SCHEDULER:
        raise ValueError("--policy is for a scheduler, and --scheduler none has none")

    is_async = vllm_flags.get("async-scheduling") is not False
    hardware = Hardware(profile, model, gpu, tensor_parallel_size, async_scheduling=is_async)
    scenario_at = partial(
        load_scenario,
        workload,
        requests=requests,
        seed=seed,
        users=users,
        hints=hints,
        hardware=hardware,
        engines=engines,
        slo=slo,
    )
    trace, ours, notes = scenario_at(rate=rate)
    ours = _configured(ours, scheduler, policy, vllm_flags)
    ours = replace(ours, client_timeout_s=client_timeout, open_batch_calls=batch_cap)
    if load:
        rate = load * saturation_rate(trace, ours)
        trace, _, notes = scenario_at(rate=rate)
        notes.append(f"{load:.0%} load is {rate:.3g} requests a second.")
    if batch:
        trace = with_batch(trace, _load_batch(batch, batch_requests, seed, ours.profile, notes))
    tell(notes)

    name = scheduler.upper()
    runs = beside_rivals(name, ours, trace) if compare else {name: run_contender(trace, ours, slo)}
    if has_batch_beside(trace):
        runs = {f"{name}, no batch": run_contender(without_batch(trace), ours, slo)} | runs

    report = Report(Path(workload).name, runs, is_closed_loop=bool(trace.measured_s))
    if as_json:
        print(json.dumps(report.as_dict() | {"notes": notes}, indent=2))
    else:
        report.show()
    if plot := plot or (Path("compare.png") if compare and not as_json else None):
        report.plot(plot.expanduser())
        tell([f"Wrote {plot}."])


def _configured(
    setup: "Setup", scheduler: str, policy: Path | None, vllm_flags: dict[str, int]
) -> "Setup":
    """Engines alone have vLLM's own defaults, and those behind a scheduler have ours."""
    from ewsjf_ray.vllm_api.defaults import with_defaults
    from ewsjf_ray.vllm_api.flags import scheduling_flags

    if scheduler == NO_SCHEDULER:
        return replace(setup, ordering=None, flags=scheduling_flags(vllm_flags))
    return replace(
        setup,
        ordering=scheduler,
        flags=scheduling_flags(with_defaults(vllm_flags, setup.profile, setup.slo)),
        policy=read_policy(policy) if policy else setup.policy,
    )


def _load_batch(
    source: str, requests: int | None, seed: int, profile: "Profile", notes: list[str]
) -> "Trace":
    from ewsjf_ray.cli.offline import context_of
    from ewsjf_ray.workloads.source import is_sessions, load_workload

    if is_sessions(source):
        raise ValueError("--batch cannot be sessions, whose turns wait for each other")
    # With the workload's own seed, a generator would give the same requests again.
    batch = load_workload(source, requests, seed=seed + 1, context=context_of(profile))
    notes += [f"Batch: {note}" for note in batch.notes]
    return batch.trace
