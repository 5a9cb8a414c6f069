"""`ewsjf plan`: how many engines a trace needs for an SLO, and the config to run them with."""

import json
import shlex
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from ewsjf_ray.cli import options
from ewsjf_ray.cli.errors import FAILED, clear_errors, plain, stderr, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, with_groups
from ewsjf_ray.cli.init import STARTER
from ewsjf_ray.config import Slo
from ewsjf_ray.workloads.hints import Hints, Users

if TYPE_CHECKING:
    from ewsjf_ray.planning.plan import Plan
    from ewsjf_ray.tuning.replay import Replay

FORMAT_VERSION = 1
CAVEAT = (
    "Simulated, on this trace alone, with no margin for a failed engine or for growth. "
    "`ewsjf calibrate` fits a profile to your own server."
)


@clear_errors()
@with_groups
def plan(
    trace: options.WorkloadArgument,
    profile: options.ProfileOption = None,
    target: Annotated[float, typer.Option(help="The part of requests that must meet it.")] = 0.99,
    max_engines: Annotated[int, typer.Option(min=1, max=1024)] = 64,
    trials: Annotated[int, typer.Option(min=1, help="For each count that Tune tries.")] = 24,
    model: Annotated[
        str | None, typer.Option(help="For the config. Default: the profile's.")
    ] = None,
    output: Annotated[Path, typer.Option(help="A folder for the config and the plot.")] = Path(
        "ewsjf_plan"
    ),
    requests: options.RequestsOption = None,
    rate: options.RateOption = None,
    seed: options.SeedOption = 0,
    slo: Slo = SLO,
    users: Users | None = USERS,
    hints: Hints = HINTS,
    as_json: options.JsonOption = False,
) -> None:
    """Find the fewest engines that meet an SLO on a trace, and write a Serve config for them."""
    from ewsjf_ray.cli import cluster, plan_files
    from ewsjf_ray.cli.offline import load_replay

    if not slo.is_set:
        raise ValueError("give an SLO: --slo-ttft, --slo-ttft-per-1k-tokens or --slo-tpot")
    if not 0 < target <= 1:
        raise ValueError(f"--target is a part of the requests, such as 0.99, and not {target:g}")
    folder = plan_files.prepare(output.expanduser())
    cluster.before_importing_ray()
    replay, notes = load_replay(trace, requests, rate, seed, users, hints, profile, 1, slo)
    tell(notes)

    from ewsjf_ray.planning.plan import Planner
    from ewsjf_ray.policies.state_dir import Folder
    from ewsjf_ray.simulation.rivals import OURS
    from ewsjf_ray.tuning.search import spare_cpus

    with stderr.status("starting Ray") as status, TemporaryDirectory() as scratch:

        def show(step: str) -> None:
            status.update(plain(step)) if stderr.is_terminal else tell([step])

        cluster.start_ray()
        cpus = spare_cpus(trials, leave=0)
        found = Planner(
            replay, target, max_engines, trials, cpus, Folder(scratch), seed, show
        ).plan()

    ours = found.options[OURS]
    is_met = ours.attainment >= target
    plan_files.draw(found, target, Path(trace).name, folder)
    if is_met:
        plan_files.write_config(ours.setup, slo, profile, model, folder)
    if as_json:
        print(json.dumps(_as_dict(found, replay, target, folder) | {"notes": notes}, indent=2))
    else:
        _show(found, replay, target, folder)
    if not is_met:
        raise typer.Exit(FAILED)


def _as_dict(found: "Plan", replay: "Replay", target: float, folder: Path) -> dict[str, Any]:
    from ewsjf_ray.cli.plan_files import vllm_args
    from ewsjf_ray.simulation.rivals import OURS

    results = {
        name: {
            "name": name,
            "engines": setup.engines if attainment >= target else None,
            "slo_attainment": attainment,
            "vllm_args": vllm_args(setup),
            "attainment_by_engines": found.curves[name],
        }
        for name, (setup, attainment) in found.options.items()
    }
    ours = results[OURS]
    return {
        "format_version": FORMAT_VERSION,
        "simulated": True,
        "profile": replay.setup.profile.name,
        "slo": replay.slo.model_dump(),
        "target": target,
        **{key: ours[key] for key in ("engines", "slo_attainment", "vllm_args")},
        "policy": found.options[OURS].setup.policy.model_dump(),
        "config": str(folder / STARTER) if ours["engines"] else None,
        "results": list(results.values()),
    }


def _show(found: "Plan", replay: "Replay", target: float, folder: Path) -> None:
    from rich.table import Table

    from ewsjf_ray.cli.plan_files import PLOT
    from ewsjf_ray.simulation.rivals import OURS, describe_flags

    table = Table("", "engines", "meet the SLO", "flags", box=None, pad_edge=False)
    for name, (setup, attainment) in found.options.items():
        engines = str(setup.engines) if attainment >= target else f"over {setup.engines}"
        table.add_row(name, engines, f"{attainment:.1%}", describe_flags(setup))
    setup, attainment = found.options[OURS]
    if attainment >= target:
        verdict = (
            f"{setup.engines} x {setup.profile.name} meet the SLO for {attainment:.1%} of requests."
            f"\nStart them with: serve run {shlex.quote(str(folder / STARTER))}"
        )
    else:
        verdict = (
            f"No number of engines up to {setup.engines} meets the SLO for {target:.1%} of "
            f"requests: the best is {attainment:.1%}. Loosen it, allow for long prompts with "
            "--slo-ttft-per-1k-tokens, or take faster engines. No config was written."
        )
    console = Console()
    console.print(table)
    console.print(
        plain(f"\n{verdict}\nAttainment against engines: {folder / PLOT}"), soft_wrap=True
    )
    console.print(plain(CAVEAT, "dim"))
