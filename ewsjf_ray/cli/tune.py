"""`ewsjf tune`: one tuning round. The periodic job runs this module."""

import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ewsjf_ray.cli import cluster, options
from ewsjf_ray.cli.documents import read_mapping, read_policy
from ewsjf_ray.cli.errors import clear_errors, fail, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, with_groups
from ewsjf_ray.cli.hardware import GpuOption, Hardware, TensorParallelOption
from ewsjf_ray.config import Settings, Slo, TuningMode, TuningSettings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import dotted, with_values
from ewsjf_ray.tuning.niceness import yield_the_cpu
from ewsjf_ray.workloads.hints import Hints, Users

if TYPE_CHECKING:
    from ewsjf_ray.cli.offline import Scenario
    from ewsjf_ray.tuning.replay import Replay
    from ewsjf_ray.tuning.rounds import TuningRound

FORMAT_VERSION = 1
DEFAULTS = Settings()


@clear_errors()
@with_groups
def tune(
    trace: Annotated[
        str | None,
        typer.Argument(help="Tune on a workload or a trace file, with no server."),
    ] = None,
    app: Annotated[str, typer.Option(help="The Serve application to tune.")] = "ewsjf",
    model: Annotated[
        str | None,
        typer.Option(
            help="Which model, where the application serves several. "
            "With a trace and --gpu: a Hugging Face name or a folder."
        ),
    ] = None,
    address: Annotated[
        str | None,
        typer.Option(help="Its Ray cluster. Default: RAY_ADDRESS, or the one that runs here."),
    ] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Default: tuning.trials.")] = None,
    mode: Annotated[TuningMode | None, typer.Option(help="Default: tuning.mode.")] = None,
    experiment: Annotated[
        Path | None, typer.Option(help="A YAML file of `tuning` settings for this round.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32 - 1, help="Fixes the search's random choices.")
    ] = None,
    requests: options.RequestsOption = None,
    rate: options.RateOption = None,
    profile: options.ProfileOption = None,
    gpu: GpuOption = None,
    tensor_parallel_size: TensorParallelOption = None,
    engines: Annotated[int | None, typer.Option(min=1, help="With a trace. Default: 4.")] = None,
    policy: Annotated[
        Path | None, typer.Option(help="With a trace: the policy to beat. Default: the built-in.")
    ] = None,
    state_dir: Annotated[
        str | None, typer.Option(help=f"With a trace. Default: {DEFAULTS.state_dir}.")
    ] = None,
    slo: Slo = SLO,
    users: Users | None = USERS,
    hints: Hints = HINTS,
    as_json: options.JsonOption = False,
) -> None:
    """Search for a better policy with Ray Tune and HyperOpt, and swap it in if it holds up."""
    overrides: list[tuple[str, Any]] = list(dotted(read_mapping(experiment))) if experiment else []
    overrides += [(name, value) for name, value in (("trials", trials), ("mode", mode)) if value]
    tuning = with_values(TuningSettings(), overrides)
    for_a_trace = {
        "--requests": requests,
        "--rate": rate,
        "--profile": profile,
        "--gpu": gpu,
        "--tensor-parallel-size": tensor_parallel_size,
        "--engines": engines,
        "--policy": policy,
        "--state-dir": state_dir,
        "--users": users,
    }
    if trace is None and (given := [flag for flag, value in for_a_trace.items() if value]):
        raise ValueError(f"{given[0]} goes with a trace: a running application has its own")
    if trace is not None and tuning.mode == "live":
        raise ValueError("live mode runs on an application, not on a trace")

    yield_the_cpu()
    cluster.before_importing_ray()
    from ewsjf_ray.cli.offline import load_scenario
    from ewsjf_ray.policies.versions import SwapRefused
    from ewsjf_ray.queue_manager.tuning.client import ServedApplication
    from ewsjf_ray.tuning.rounds import tune_application, tune_trace

    try:
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            if trace is None:
                cluster.connect(address)
                done = tune_application(ServedApplication(app, model), overrides, slo, seed)
            else:
                start = read_policy(policy) if policy else Policy()
                scenario = load_scenario(
                    trace,
                    requests=requests,
                    rate=rate,
                    seed=seed or 0,
                    users=users,
                    hints=hints,
                    hardware=Hardware(profile, model, gpu, tensor_parallel_size),
                    engines=engines or 4,
                    slo=slo,
                )
                tell(scenario.notes)
                replay = _replay(scenario, start, None if requests else tuning.replay_requests)
                if len(replay) >= tuning.min_requests:
                    cluster.start_ray()
                done = tune_trace(replay, start, tuning, state_dir or DEFAULTS.state_dir, seed)
    except SwapRefused as refusal:
        fail(refusal)

    if as_json:
        print(json.dumps(_as_json(done), indent=2))
    else:
        print("\n".join(_as_text(done, on_trace=trace is not None)))


def _as_json(done: "TuningRound") -> dict[str, Any]:
    decision = done.decision
    return {
        "format_version": FORMAT_VERSION,
        "promoted": decision.winner is not None,
        "reason": decision.reason,
        "slo_attainment_before": decision.attainment_before,
        "slo_attainment": decision.attainment_after,
        "flag_advice": decision.flag_advice and decision.flag_advice.as_json(),
        "policy": decision.winner and decision.winner.model_dump(),
        "results": done.folder and str(done.folder),
    }


def _as_text(done: "TuningRound", *, on_trace: bool) -> Iterator[str]:
    decision = done.decision
    verdict = "Better policy" if on_trace else "Promoted"
    yield f"{verdict if decision.winner else 'No change'}: {decision.reason}."
    if decision.attainment_before is not None and decision.attainment_after is not None:
        yield (
            f"SLO attainment on the newest traffic: {decision.attainment_before:.1%} before "
            f"this round, {decision.attainment_after:.1%} after."
        )
    if decision.flag_advice:
        yield decision.flag_advice.summary
    if done.folder:
        yield f"Results: {done.folder}"
    if decision.winner and on_trace:
        yield f"To use it: ewsjf policy set {done.folder}/policy.json"


def _replay(scenario: "Scenario", policy: Policy, most_requests: int | None) -> "Replay":
    """The scenario's newest requests, as an application with this policy would have seen them."""
    from ewsjf_ray.tuning.replay import Replay, as_recorded

    setup = replace(scenario.setup, policy=policy)
    replay = Replay(as_recorded(scenario.trace, setup), setup)
    if not most_requests or len(replay) <= most_requests:
        return replay
    tell(
        [f"Using the last {most_requests:,} of {len(replay):,} requests (tuning.replay_requests)."]
    )
    return replay.part(-most_requests, None)


def main() -> None:
    alone = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    alone.command()(tune)
    alone()


if __name__ == "__main__":
    main()
