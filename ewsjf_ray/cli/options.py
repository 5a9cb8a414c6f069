"""The options that choose a workload, spelled the same in every command."""

from typing import Annotated

import typer

WorkloadArgument = Annotated[
    str, typer.Argument(help="mixed, shifting, chat, or a trace file (CSV or JSON Lines).")
]
RequestsOption = Annotated[
    int | None,
    typer.Option(min=1, help="How many. Default: all of a file, or 1,000 generated ones."),
]
RateOption = Annotated[
    float | None,
    typer.Option(help="Mean requests a second. Default: a file's own times, or else 5."),
]
SeedOption = Annotated[int, typer.Option(min=0, help="Fixes generated lengths and arrivals.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
