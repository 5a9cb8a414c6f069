"""Replays measured GPU runs in the simulator, and prints and draws its error.

    python -m benchmarks.validation DATA --picture docs/img/validation.png

DATA holds `gpu/runs/`, `gpu/mixed_steps/`, `models/` and `timings/`; docs/profiles.md has more.
"""

from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from benchmarks.validation import h100, older_engines, rtx, steps
from benchmarks.validation.comparison import Comparison, mean_error

PANELS = {
    "Time per token, ms": ("time per token", 1e3),
    "Time to first token, s": ("TTFT", 1),
    "Saturated requests a second": ("requests a second", 1),
}
"""Each panel's title, how the names of its figures end, and their unit."""
MARKERS = {
    h100.BELOW_SATURATION: ("o", "#0072b2"),
    h100.ONE_AT_A_TIME: ("x", "#555555"),
    h100.SATURATED: ("s", "#009e73"),
    rtx.SERIES: ("^", "#d55e00"),
}


def print_errors(comparisons: list[Comparison]) -> None:
    groups = defaultdict(list)
    for comparison in comparisons:
        groups[comparison.series, comparison.figure].append(comparison)
    print("| runs | figure | count | mean error | bias | worst |\n" + "| --- " * 6 + "|")
    for (series, figure), group in groups.items():
        errors = [comparison.error for comparison in group]
        print(
            f"| {series} | {figure} | {len(group)} | {mean_error(group):.1%} "
            f"| {fmean(errors):+.1%} | {max(errors, key=abs):+.0%} |"
        )


def draw(comparisons: list[Comparison], path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    legend = {}
    for axes, (title, (ending, unit)) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        shown = [each for each in comparisons if each.figure.endswith(ending)]
        for series, (marker, color) in MARKERS.items():
            points = [(unit * c.measured, unit * c.predicted) for c in shown if c.series == series]
            if points:
                x, y = zip(*points, strict=True)
                legend[series] = axes.scatter(x, y, s=22, marker=marker, color=color, alpha=0.75)
        measured = [unit * each.measured for each in shown]
        low, high = min(measured) / 1.4, max(measured) * 1.4
        legend["within 10%"] = axes.fill_between(
            [low, high], [0.9 * low, 0.9 * high], [1.1 * low, 1.1 * high], color="0.85", zorder=0
        )
        axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high), aspect="equal")
        axes.set(title=title, xlabel="measured on a GPU", ylabel="simulated")
        for axis in (axes.xaxis, axes.yaxis):
            if high < 100 * low:
                axis.set_ticks([tick for tick in (5, 10, 20, 50, 100) if low < tick < high])
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main(
    data: Path,
    picture: Path | None = None,
    max_requests: Annotated[int, typer.Option(help="Of each H100 run at a constant rate.")] = 5000,
    each_run: Annotated[bool, typer.Option(help="Also print every run's figures.")] = False,
) -> None:
    runs = h100.compare(data / "gpu/runs/H100_Llama-3.1-8B", max_requests) + rtx.compare(data)
    if each_run:
        for each in runs:
            print(
                f"{each.run}: {each.figure} measured {each.measured:.4g}, "
                f"simulated {each.predicted:.4g} ({each.error:+.1%})"
            )
    print_errors([*runs, *older_engines.compare(data / "timings")])
    print("\n| table | form | decode steps | mixed steps |\n" + "| --- " * 4 + "|")
    for table, form, decode_error, mixed_error in steps.compare_forms(data / "gpu/mixed_steps"):
        print(f"| {table} | {form} | {decode_error:.1%} | {mixed_error:.1%} |")
    if picture:
        draw(runs, picture)


if __name__ == "__main__":
    typer.run(main)
