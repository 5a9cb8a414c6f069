"""`ewsjf tune`: one tuning round. The periodic job runs this module."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ewsjf_ray.cli.documents import read_mapping, read_policy
from ewsjf_ray.cli.errors import clear_errors, fail, tell
from ewsjf_ray.cli.options import RateOption, RequestsOption
from ewsjf_ray.config import Settings, TuningMode, TuningSettings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import dotted, with_values
from ewsjf_ray.tuning.priority import yield_the_cpu

if TYPE_CHECKING:
    from ewsjf_ray.tuning.replay import Replay

DEFAULTS = Settings()


@clear_errors()
def tune(
    trace: Annotated[
        str | None,
        typer.Argument(help="Tune on a trace file, or mixed, shifting or chat, with no server."),
    ] = None,
    app: Annotated[str, typer.Option(help="The Serve application to tune.")] = "ewsjf",
    trials: Annotated[int | None, typer.Option(min=1, help="Default: tuning.trials.")] = None,
    mode: Annotated[TuningMode | None, typer.Option(help="Default: tuning.mode.")] = None,
    experiment: Annotated[
        Path | None, typer.Option(help="A YAML file of `tuning` settings for this round.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32 - 1, help="Fixes the search's random choices.")
    ] = None,
    requests: RequestsOption = None,
    rate: RateOption = None,
    profile: Annotated[
        str | None, typer.Option(help=f"With a trace. Default: {DEFAULTS.engine.profile}.")
    ] = None,
    engines: Annotated[int | None, typer.Option(min=1, help="With a trace. Default: 4.")] = None,
    policy: Annotated[
        Path | None, typer.Option(help="With a trace: the policy to beat. Default: the built-in.")
    ] = None,
    state_dir: Annotated[
        str | None, typer.Option(help=f"With a trace. Default: {DEFAULTS.state_dir}.")
    ] = None,
) -> None:
    """Search for a better policy with Ray Tune and HyperOpt, and swap it in if it holds up."""
    overrides: list[tuple[str, Any]] = list(dotted(read_mapping(experiment))) if experiment else []
    overrides += [(name, value) for name, value in (("trials", trials), ("mode", mode)) if value]
    tuning = with_values(TuningSettings(), overrides)
    if trace is None and any((requests, rate, profile, engines, policy, state_dir)):
        raise ValueError(
            "--requests, --rate, --profile, --engines, --policy and --state-dir go with a trace: "
            "a running application has its own"
        )
    if trace is not None and tuning.mode == "live":
        raise ValueError("live mode runs on an application, not on a trace")

    yield_the_cpu()
    # Ray reads these as it is imported.
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    os.environ.setdefault("RAY_AIR_NEW_OUTPUT", "0")  # Its banner names a temporary folder.
    os.environ.setdefault("TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S", "0")
    from ewsjf_ray.policies.versions import SwapRefused
    from ewsjf_ray.tuning.rounds import tune_application, tune_trace

    try:
        if trace is None:
            _connect()
            decision, folder = tune_application(app, overrides, seed)
        else:
            start = read_policy(policy) if policy else Policy()
            replay = _replay(trace, requests, rate, seed, profile, engines, tuning)
            _start_ray()
            decision, folder = tune_trace(
                replay, start, tuning, state_dir or DEFAULTS.state_dir, seed
            )
    except SwapRefused as refusal:
        fail(refusal)

    verdict = "No change" if not decision.winner else "Better policy" if trace else "Promoted"
    print(f"{verdict}: {decision.reason}.")
    if folder:
        print(f"Results: {folder}")
    if decision.winner and trace:
        print(f"To use it: ewsjf policy set {folder}/policy.json")


def _replay(
    source: str,
    requests: int | None,
    rate: float | None,
    seed: int | None,
    profile_name: str | None,
    engines: int | None,
    tuning: TuningSettings,
) -> "Replay":
    from ewsjf_ray.simulation.profiles import load_profile
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.tuning.replay import Replay
    from ewsjf_ray.vllm_api.flags import scheduling_flags, with_defaults
    from ewsjf_ray.workloads.source import load_workload

    profile = load_profile(profile_name or DEFAULTS.engine.profile)
    context = min(profile.max_model_len, profile.kv_tokens)
    trace, notes = load_workload(source, requests, rate, seed or 0, context)
    replay = Replay(trace, Setup(profile, engines or 4, scheduling_flags(with_defaults({}))))
    if requests is None and len(replay) > tuning.replay_requests:
        notes.append(
            f"Using the last {tuning.replay_requests:,} of {len(replay):,} requests "
            "(tuning.replay_requests)."
        )
        replay = replay.part(-tuning.replay_requests, None)
    tell(notes)
    return replay


def _connect() -> None:
    import ray

    logging.getLogger("ray.serve").setLevel(logging.WARNING)
    try:
        ray.init(_cluster_address() or "auto", log_to_driver=False, logging_level=logging.WARNING)
    except ConnectionError as error:
        raise ConnectionError(
            f"cannot reach the application's Ray cluster ({error}) Start the application first, "
            "use `ray job submit` for another machine, or name a trace to tune on."
        ) from None


def _start_ray() -> None:
    """Joins the cluster if this is a Ray job, and else starts one for this round."""
    import ray

    address = _cluster_address() or "local"
    ray.init(address=address, include_dashboard=False, logging_level=logging.WARNING)


def _cluster_address() -> str | None:
    """`ray job` users set RAY_ADDRESS to the dashboard's URL, which no driver can connect to."""
    if os.environ.get("RAY_ADDRESS", "").startswith(("http://", "https://")):
        raise ValueError(
            "RAY_ADDRESS is a dashboard's URL: run `ray job submit -- ewsjf tune`, or unset it"
        )
    return os.environ.get("RAY_ADDRESS")


def main() -> None:
    alone = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    alone.command()(tune)
    alone()


if __name__ == "__main__":
    main()
