"""`ewsjf plan`: the hardware that a trace needs for an SLO, and the config to run it with."""

import json
from collections.abc import Sequence
from itertools import product
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ewsjf_ray.cli import options
from ewsjf_ray.cli.errors import FAILED, clear_errors, plain, stderr, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, with_groups
from ewsjf_ray.cli.hardware import Hardware
from ewsjf_ray.config import Slo
from ewsjf_ray.workloads.hints import Hints, Users

if TYPE_CHECKING:
    from ewsjf_ray.simulation.profile import Profile
    from ewsjf_ray.simulation.setup import Setup
    from ewsjf_ray.workloads.trace import Trace

SIZES_TO_COMPARE = 2
"""How many tensor-parallel sizes are tried for each GPU, where the user names none."""


@clear_errors()
@with_groups
def plan(
    trace: options.WorkloadArgument,
    profile: options.ProfileOption = None,
    model: Annotated[
        str | None,
        typer.Option(help="A Hugging Face name or a folder. Without --gpu, only for the config."),
    ] = None,
    gpu: Annotated[
        list[str] | None, typer.Option(help="A type of GPU, such as h100. Repeat it to compare.")
    ] = None,
    tensor_parallel_size: Annotated[
        list[int] | None,
        typer.Option(min=1, help="Repeat it to compare. Default: the lowest two that fit."),
    ] = None,
    price: Annotated[
        list[str] | None,
        typer.Option(metavar="[GPU=]PRICE", help="Of a GPU-hour, such as h100=2.50. One for each."),
    ] = None,
    target: Annotated[float, typer.Option(help="The part of requests that must meet it.")] = 0.99,
    max_engines: Annotated[int, typer.Option(min=1, max=1024)] = 64,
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
    # Still accepted, for scripts that were written when a plan ran a search.
    trials: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Find the cheapest engines that meet an SLO on a trace, and write a Serve config for them."""
    from ewsjf_ray.cli import plan_files, plan_report
    from ewsjf_ray.cli.offline import context_of
    from ewsjf_ray.planning.fleet import Goal
    from ewsjf_ray.planning.plan import make_plan
    from ewsjf_ray.workloads.source import is_sessions, load_workload

    if not slo.is_set:
        raise ValueError("give an SLO: --slo-ttft, --slo-ttft-per-1k-tokens or --slo-tpot")
    if not 0 < target <= 1:
        raise ValueError(f"--target is a part of the requests, such as 0.99, and not {target:g}")

    notes: list[str] = []
    if gpu or tensor_parallel_size:
        profiles = _profiles_to_compare(profile, model, gpu, tensor_parallel_size, notes)
    else:
        profiles = [Hardware(profile).load(for_sessions=is_sessions(trace))]
        if model and not profile:
            notes.append(f"The times are {profiles[0].name}'s. For those of {model}, add --gpu.")
    prices = _read_prices(price or [], profiles)
    context = max(map(context_of, profiles))
    workload = load_workload(trace, requests, rate, seed, context, users, hints)
    notes += workload.notes
    profiles = _that_hold(workload.trace, profiles, notes)
    folder = plan_files.prepare(output.expanduser())
    tell(notes)

    with stderr.status("simulating") as status:

        def show_progress(setup: "Setup") -> None:
            status.update(plain(f"simulating {setup.engines} x {setup.profile.name}"))

        goal = Goal(workload.trace, slo, target, max_engines, on_run=show_progress)
        found = make_plan(goal, profiles, prices)

    plan_files.draw(found, target, Path(trace).name, folder)
    fleet = found.chosen.fleet
    if fleet.meets_target:
        plan_files.write_config(fleet.setup, slo, model, folder)
    if as_json:
        print(json.dumps(plan_report.as_dict(found, goal, folder) | {"notes": notes}, indent=2))
    else:
        plan_report.show(found, goal, folder)
    if not fleet.meets_target:
        raise typer.Exit(FAILED)


def _profiles_to_compare(
    profile: str | None,
    model: str | None,
    gpus: list[str] | None,
    sizes: list[int] | None,
    notes: list[str],
) -> list["Profile"]:
    """One for each GPU type and size that holds the model. The others are named in `notes`."""
    profiles, refusals = [], []
    gpu_choices: Sequence[str | None] = gpus or (None,)
    size_choices: Sequence[int | None] = sizes or (None,)
    for gpu, size in product(gpu_choices, size_choices):
        try:
            profiles += Hardware(profile, model, gpu, size).profiles_that_fit(SIZES_TO_COMPARE)
        except ValueError as refusal:
            refusals.append(refusal)
    if not profiles:
        raise refusals[0]
    notes += [f"Left out: {refusal}" for refusal in refusals]
    return list(dict.fromkeys(profiles))


def _that_hold(trace: "Trace", profiles: list["Profile"], notes: list[str]) -> list["Profile"]:
    """Hardware that needs the longest requests clipped would look cheaper than it is."""
    from ewsjf_ray.cli.offline import context_of
    from ewsjf_ray.workloads.transforms import clip

    kept = []
    for profile in profiles:
        context = context_of(profile)
        if clip(trace, context).notes:
            notes.append(f"Left out: {profile.name} holds no request of over {context:,} tokens.")
        else:
            kept.append(profile)
    return kept


def _read_prices(texts: list[str], profiles: list["Profile"]) -> dict[str | None, float]:
    """The price of a GPU-hour, by GPU type. A bare number is for every type that has no other."""
    given = {}
    for text in texts:
        gpu, _, number = text.rpartition("=")
        try:
            price = float(number.strip().lstrip("$€£"))
        except ValueError:
            price = 0
        if not 0 < price < inf:
            raise ValueError(f"--price takes a number above 0, as in h100=2.50, and not {text}")
        given[gpu.strip().lower()] = price
    if not given:
        return {}

    prices: dict[str | None, float] = {}
    for profile in profiles:
        if (found := given.get(profile.gpu or "", given.get(""))) is None:
            raise ValueError(f"--price: there is none for {profile.gpu or profile.name}")
        prices[profile.gpu] = found
    return prices
