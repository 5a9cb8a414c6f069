"""`ewsjf partition`: the queues that Refine-and-Prune finds in a trace."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.table import Column, Table

from ewsjf_ray.cli.errors import clear_errors, tell
from ewsjf_ray.cli.groups import HINTS, with_groups
from ewsjf_ray.cli.options import JsonOption, RequestsOption, WorkloadArgument
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Partitioning
from ewsjf_ray.workloads.hints import Hints

if TYPE_CHECKING:
    from ewsjf_ray.learning.adjust import Lengths

DEFAULTS = Partitioning()
BAR_WIDTH = 24


@clear_errors()
@with_groups
def partition(
    trace: WorkloadArgument,
    requests: RequestsOption = None,
    max_queues: Annotated[int, typer.Option(help="The queue budget.")] = DEFAULTS.max_queues,
    split_ratio: Annotated[
        float, typer.Option(help="A gap this many times the mean gap splits a cluster.")
    ] = DEFAULTS.split_ratio,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the queues over the lengths: a .png, .svg or .pdf.")
    ] = None,
    hints: Hints = HINTS,
    as_json: JsonOption = False,
) -> None:
    """Print and plot the queues that Refine-and-Prune finds in a trace's prompt lengths."""
    import numpy as np

    from ewsjf_ray.learning.adjust import nearest_queue
    from ewsjf_ray.learning.partition import refine_and_prune
    from ewsjf_ray.workloads.source import load_workload

    rules = Partitioning(max_queues=max_queues, split_ratio=split_ratio)
    workload = load_workload(trace, requests, hints=hints)
    tell(workload.notes)
    lengths = np.array([request.prompt_tokens for request in workload.trace.requests], np.int64)
    spans = refine_and_prune(lengths, rules)
    counts = np.bincount(nearest_queue(spans, lengths), minlength=len(spans)).tolist()
    if as_json:
        queues = [s._asdict() | {"requests": n} for s, n in zip(spans, counts, strict=True)]
        print(json.dumps({"requests": len(lengths), "queues": queues}, indent=2))
    else:
        Console().print(_table(spans, counts))
    if plot:
        _draw(spans, lengths, plot.expanduser())
        tell([f"Wrote {plot}."])


def _table(spans: Sequence[Span], counts: Sequence[int]) -> Table:
    names = ("queue", "from", "to", "mean", "requests", "share")
    table = Table(*(Column(name, justify="right") for name in names), "", box=None, pad_edge=False)
    for index, (span, count) in enumerate(zip(spans, counts, strict=True), start=1):
        numbers = (index, span.min_len, span.max_len - 1, round(span.mean_length), count)
        bar = "#" * round(BAR_WIDTH * count / max(counts))
        table.add_row(*(f"{n:,}" for n in numbers), f"{count / sum(counts):.1%}", bar)
    return table


def _draw(spans: Sequence[Span], lengths: "Lengths", path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for index, span in enumerate(spans):
        axes.axvspan(max(span.min_len, 1), span.max_len, color=f"C{index % 2}", alpha=0.3, lw=0)
    lengths = np.maximum(lengths, 1)
    edges = np.unique(np.geomspace(lengths.min(), lengths.max() + 1, 160).round())
    axes.hist(lengths, edges.tolist(), color="0.2", histtype="step")
    axes.set(xscale="log", xlabel="prompt tokens", ylabel="requests")
    axes.set_title(f"{len(spans)} queues over {len(lengths):,} requests")
    figure.savefig(path, dpi=110, format=path.suffix[1:] or "png")
