"""Several schedulers on the same requests: the figures to compare, and a plot."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ewsjf_ray.learning.timings import Summary, Timings

Columns = Mapping[str, Callable[[Summary], float | None]]
OPEN_LOOP: Columns = {
    "short mean": lambda summary: summary.shorter_half_ttft.mean,
    "short p99": lambda summary: summary.shorter_half_ttft.p99,
    "long p99": lambda summary: summary.longer_half_ttft.p99,
    "longest": lambda summary: summary.ttft.max,
    "requests/s": lambda summary: summary.requests_per_s,
}
SESSIONS: Columns = {
    "median": lambda summary: summary.ttft.p50,
    "p99": lambda summary: summary.ttft.p99,
    "longest": lambda summary: summary.ttft.max,
    "cached share": lambda summary: summary.cached_share,
    "turns/s": lambda summary: summary.requests_per_s,
}
RIVAL_COLOURS = ("0.6", "C0", "C1", "C2", "C4", "C5", "C9")


def cell(figure: float | None) -> str:
    if figure is None:
        return "-"
    return f"{figure:,.{3 if figure < 1 else 2 if figure < 10 else 1}f}"


def plot(runs: Mapping[str, Timings], title: str, path: Path) -> None:
    """The tail of TTFT for each half of the prompts. The last run is drawn in bold."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, NullFormatter

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    short_axes, long_axes = figure.subplots(1, 2, sharey=True)
    for number, (name, timings) in enumerate(runs.items()):
        is_last = number == len(runs) - 1
        colour = "C3" if is_last else RIVAL_COLOURS[number % len(RIVAL_COLOURS)]
        short = timings.shorter_half
        for axes, ttft in ((short_axes, timings.ttft[short]), (long_axes, timings.ttft[~short])):
            slower = 100 * np.linspace(1, 0, len(ttft), endpoint=False)
            axes.plot(np.sort(ttft), slower, color=colour, lw=2.4 if is_last else 1.2, label=name)
    for axes, label in ((short_axes, "shorter"), (long_axes, "longer")):
        if not axes.lines[0].get_xydata().size:
            axes.set_xlim(0.1, 10)
            axes.text(0.5, 0.5, "none in this trace", ha="center", transform=axes.transAxes)
        axes.set_ylim(0.1, 120)
        axes.set(xscale="log", yscale="log", xlabel="time to first token, seconds")
        axes.set_title(f"The {label} half of the prompts", fontsize=10)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}%"))
        axes.grid(alpha=0.25)
    short_axes.set_ylabel("requests that waited longer")
    figure.legend(handles=short_axes.lines, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=110, format=path.suffix[1:] or "png")
