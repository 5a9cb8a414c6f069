"""The options that several commands share."""

from typing import Annotated

import typer

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.loadgen.prompts import PromptForm

DEFAULT_URL = "http://127.0.0.1:8000"
PROFILE = EngineSettings().profile
SESSION_PROFILE = "llama3.1-8b-a100"
"""The built-in one whose context holds them."""

WorkloadArgument = Annotated[
    str,
    typer.Argument(
        help="mixed, shifting, chat, agents, a trace file, or a folder or archive of sessions."
    ),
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
ProfileOption = Annotated[
    str | None,
    typer.Option(
        help="A built-in one, or a file from `ewsjf calibrate`. "
        f"Default: {PROFILE}, and for sessions {SESSION_PROFILE}."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

UrlOption = Annotated[str, typer.Option(envvar="EWSJF_URL", help="Where the server is.")]
ModelOption = Annotated[str | None, typer.Option(help="Default: the first that the server lists.")]
OneOfModelsOption = Annotated[
    str | None, typer.Option(help="Which model, where the application serves several.")
]
ContextOption = Annotated[
    int | None, typer.Option(min=128, help="The context length. Default: what the server states.")
]
PromptsOption = Annotated[
    PromptForm, typer.Option(help="Token ids are exact. text and chat send a word for each token.")
]
