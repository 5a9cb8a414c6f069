"""What `ewsjf plan` prints: two tables and a verdict, or the same as JSON."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from ewsjf_ray.cli.errors import plain
from ewsjf_ray.cli.init import STARTER
from ewsjf_ray.cli.plan_files import PLOT, vllm_args
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.planning.fleet import Goal
from ewsjf_ray.planning.plan import Plan, Quote
from ewsjf_ray.simulation.rivals import describe_flags
from ewsjf_ray.workloads.transforms import counted

FORMAT_VERSION = 1
CAVEAT = (
    "Simulated, on this trace alone, with no margin for a failed engine or for growth. "
    "`ewsjf calibrate` fits a profile to your own server."
)


def as_dict(plan: Plan, goal: Goal, folder: Path) -> dict[str, Any]:
    fleet = plan.chosen.fleet
    results = [
        {
            "name": name,
            "engines": each.engines,
            "slo_attainment": each.attainment,
            "longest_wait_s": each.longest_wait_s,
            "vllm_args": vllm_args(each.setup),
            "attainment_by_engines": plan.curves[name],
        }
        for name, each in plan.fleets.items()
    ]
    return {
        "format_version": FORMAT_VERSION,
        "simulated": True,
        "slo": goal.slo.model_dump(),
        "target": goal.target,
        **_quote_as_dict(plan.chosen),
        "policy": fleet.setup.policy.model_dump(),
        "config": str(folder / STARTER) if fleet.meets_target else None,
        "hardware": [_quote_as_dict(quote) for quote in plan.quotes],
        "results": results,
        "rivals_as_good": plan.rivals_as_good,
    }


def _quote_as_dict(quote: Quote) -> dict[str, Any]:
    return {
        "profile": quote.profile.name,
        "gpu": quote.profile.gpu,
        "tensor_parallel_size": quote.profile.tensor_parallel_size,
        "engines": quote.fleet.engines,
        "engines_range": [quote.engines_if_faster, quote.engines_if_slower],
        "step_time_error": quote.error,
        "gpus": quote.gpus,
        "hourly_cost": quote.hourly_cost,
        "slo_attainment": quote.fleet.attainment,
        "vllm_args": vllm_args(quote.fleet.setup),
    }


def show(plan: Plan, goal: Goal, folder: Path) -> None:
    console = Console()
    console.print(_hardware_table(plan, goal))
    console.print(plain(f"\nWith {_engine(plan.chosen)} for each engine:"))
    console.print(_scheduler_table(plan, goal), "")
    for line in _verdict(plan, goal, folder):
        console.print(plain(line), soft_wrap=True)
    console.print(plain(CAVEAT, "dim"))


def _hardware_table(plan: Plan, goal: Goal) -> Table:
    table = Table("an engine", "engines", "range", "GPUs", "meet the SLO", box=None, pad_edge=False)
    has_prices = plan.chosen.gpu_hour_price is not None
    if has_prices:
        table.add_column("cost an hour", justify="right")
    for quote in plan.quotes:
        cost = f"{quote.hourly_cost:,.2f}" if quote.hourly_cost else "-"
        table.add_row(
            plain(_engine(quote)),
            _count(quote.fleet.engines, goal),
            _range(quote, goal),
            str(quote.gpus or "-"),
            f"{quote.fleet.attainment:.1%}",
            *([cost] if has_prices else []),
        )
    return table


def _scheduler_table(plan: Plan, goal: Goal) -> Table:
    headings = ("scheduler", "engines", "meet the SLO", "longest wait, s", "flags")
    table = Table(*headings, box=None, pad_edge=False)
    for name, fleet in plan.fleets.items():
        table.add_row(
            name,
            _count(fleet.engines, goal),
            f"{fleet.attainment:.1%}",
            cell(fleet.longest_wait_s),
            describe_flags(fleet.setup),
        )
    return table


def _verdict(plan: Plan, goal: Goal, folder: Path) -> Iterator[str]:
    quote, fleet = plan.chosen, plan.chosen.fleet
    if fleet.meets_target:
        yield (
            f"On {fleet.engines} x {quote.profile.name}, {fleet.attainment:.1%} of requests "
            "meet the SLO."
        )
        yield _uncertainty(quote, goal)
    else:
        yield (
            f"No number of engines up to {goal.most_engines} meets the SLO for {goal.target:.1%} "
            f"of requests: the best is {fleet.attainment:.1%}. Loosen it, allow for long prompts "
            "with --slo-ttft-per-1k-tokens, or take faster engines. No config was written."
        )
    if names := plan.rivals_as_good:
        name = min(names, key=lambda name: plan.fleets[name].setup.engines)
        engines = counted(plan.fleets[name].setup.engines, "engine")
        yield f'EWSJF saves no hardware here: "{name}" meets the SLO on {engines}.'
    if quote.gpu_hour_price is None and len({each.profile.gpu for each in plan.quotes}) > 1:
        yield "This is the choice with the fewest GPUs. To choose by cost, give --price."
    if fleet.meets_target:
        yield f"Start them with: serve run {shlex.quote(str(folder / STARTER))}"
    yield f"Attainment against engines: {folder / PLOT}"


def _uncertainty(quote: Quote, goal: Goal) -> str:
    if quote.profile.error is None:
        cause = f"The profile states no error, so its times are taken to be {quote.error:.0%} off"
    else:
        cause = f"The profile's step times may be {quote.error:.0%} off"
    if quote.engines_if_faster == quote.engines_if_slower:
        return f"{cause}. The count is the same either way."
    return f"{cause}. That gives {_range(quote, goal)} engines."


def _engine(quote: Quote) -> str:
    profile = quote.profile
    return f"{profile.tensor_parallel_size} x {profile.gpu}" if profile.gpu else profile.name


def _count(engines: int | None, goal: Goal) -> str:
    return str(engines or f"over {goal.most_engines}")


def _range(quote: Quote, goal: Goal) -> str:
    low, high = (_count(n, goal) for n in (quote.engines_if_faster, quote.engines_if_slower))
    return low if low == high else f"{low} to {high}"
