"""The options that several commands share."""

from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import ValidationError

from ewsjf_ray.config import EngineSettings, Slo
from ewsjf_ray.loadgen.prompts import PromptForm

if TYPE_CHECKING:
    from ewsjf_ray.workloads.sessions import Users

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
ContextOption = Annotated[
    int | None, typer.Option(min=128, help="The context length. Default: what the server states.")
]
PromptsOption = Annotated[
    PromptForm, typer.Option(help="Token ids are exact. text and chat send a word for each token.")
]

SloTtftOption = Annotated[
    str | None, typer.Option(help="Time to first token, such as 2s.", rich_help_panel="SLO")
]
SloTtftPer1kOption = Annotated[
    str | None,
    typer.Option(help="Added to that for each 1,000 prompt tokens.", rich_help_panel="SLO"),
]
SloTpotOption = Annotated[
    str | None,
    typer.Option(help="Mean time per output token, such as 80ms.", rich_help_panel="SLO"),
]

_SESSIONS = "Sessions"
UsersOption = Annotated[
    int | None,
    typer.Option(min=1, help="How many run sessions. Default: 8.", rich_help_panel=_SESSIONS),
]
DurationOption = Annotated[
    float | None,
    typer.Option(
        help="Seconds to measure, after a warm-up of a sixth of it. Default: 3,600.",
        rich_help_panel=_SESSIONS,
    ),
]
PauseCapOption = Annotated[
    float | None,
    typer.Option(help="The longest pause, in seconds. Default: 60.", rich_help_panel=_SESSIONS),
]
PauseScaleOption = Annotated[
    float | None, typer.Option(help="Multiplies the capped pauses.", rich_help_panel=_SESSIONS)
]
SizeScaleOption = Annotated[
    float | None, typer.Option(help="Multiplies prompts and replies.", rich_help_panel=_SESSIONS)
]


def users_from(
    count: int | None,
    duration: float | None,
    pause_cap: float | None,
    pause_scale: float | None,
    size_scale: float | None,
) -> "Users | None":
    """None if no option of sessions was given."""
    from dataclasses import fields

    from ewsjf_ray.workloads.sessions import Users

    values = zip(fields(Users), (count, duration, pause_cap, pause_scale, size_scale), strict=True)
    given: dict[str, Any] = {field.name: value for field, value in values if value is not None}
    return Users(**given) if given else None


def slo_from(ttft: str | None, ttft_per_1k_tokens: str | None, tpot: str | None) -> Slo:
    given = {"ttft": ttft, "ttft_per_1k_tokens": ttft_per_1k_tokens, "tpot": tpot}
    try:
        return Slo.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = "--slo-" + str(next(iter(fault["loc"]), "ttft_per_1k_tokens")).replace("_", "-")
        raise ValueError(f"{flag}: {fault['msg'].removeprefix('Value error, ')}") from None
