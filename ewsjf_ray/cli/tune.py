"""`ewsjf tune`: one tuning round. The periodic job runs this module."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ewsjf_ray.cli import cluster, options
from ewsjf_ray.cli.documents import read_mapping, read_policy
from ewsjf_ray.cli.errors import clear_errors, fail, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, with_groups
from ewsjf_ray.config import Settings, Slo, TuningMode, TuningSettings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import dotted, with_values
from ewsjf_ray.tuning.niceness import yield_the_cpu
from ewsjf_ray.workloads.hints import Hints, Users

if TYPE_CHECKING:
    from ewsjf_ray.tuning.replay import Replay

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
    model: options.OneOfModelsOption = None,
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
    if trace is None and any((requests, rate, profile, engines, policy, state_dir, users)):
        raise ValueError(
            "--requests, --rate, --profile, --engines, --policy, --state-dir and --users go with "
            "a trace: a running application has its own"
        )
    if trace is not None and tuning.mode == "live":
        raise ValueError("live mode runs on an application, not on a trace")

    yield_the_cpu()
    cluster.before_importing_ray()
    from ewsjf_ray.cli.offline import load_replay
    from ewsjf_ray.policies.versions import SwapRefused
    from ewsjf_ray.tuning.rounds import tune_application, tune_trace

    try:
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            if trace is None:
                cluster.connect(address)
                done = tune_application(app, model, overrides, slo, seed)
            else:
                start = read_policy(policy) if policy else Policy()
                workload = (trace, requests, rate, seed or 0, users, hints)
                replay, notes = load_replay(*workload, profile, engines or 4, slo)
                tell(notes)
                replay = _recorded(replay, start, None if requests else tuning.replay_requests)
                if len(replay) >= tuning.min_requests:
                    cluster.start_ray()
                done = tune_trace(replay, start, tuning, state_dir or DEFAULTS.state_dir, seed)
    except SwapRefused as refusal:
        fail(refusal)

    decision, folder, attainment = done
    if as_json:
        report = {
            "format_version": FORMAT_VERSION,
            "promoted": decision.winner is not None,
            "reason": decision.reason,
            "slo_attainment": attainment,
            "policy": decision.winner and decision.winner.model_dump(),
            "results": folder and str(folder),
        }
        return print(json.dumps(report, indent=2))
    verdict = "No change" if not decision.winner else "Better policy" if trace else "Promoted"
    print(f"{verdict}: {decision.reason}.")
    if attainment is not None:
        print(f"Simulated SLO attainment, on all the replayed traffic: {attainment:.1%}.")
    if folder:
        print(f"Results: {folder}")
    if decision.winner and trace:
        print(f"To use it: ewsjf policy set {folder}/policy.json")


def _recorded(replay: "Replay", policy: Policy, most_requests: int | None) -> "Replay":
    from dataclasses import replace

    from ewsjf_ray.tuning.replay import as_recorded

    replay = replace(replay, trace=as_recorded(replay.trace, replace(replay.setup, policy=policy)))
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
