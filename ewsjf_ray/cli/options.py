"""The options that several commands share."""

from typing import Annotated

import typer

from ewsjf_ray.loadgen.prompts import PromptForm

DEFAULT_URL = "http://127.0.0.1:8000"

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

UrlOption = Annotated[str, typer.Option(envvar="EWSJF_URL", help="Where the server is.")]
ModelOption = Annotated[str | None, typer.Option(help="Default: the first that the server lists.")]
ContextOption = Annotated[
    int | None, typer.Option(min=128, help="The context length. Default: what the server states.")
]
PromptsOption = Annotated[
    PromptForm, typer.Option(help="Token ids are exact. text and chat send a word for each token.")
]
