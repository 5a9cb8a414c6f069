"""Options that several commands take together, each group as one argument."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, NamedTuple

import typer
from pydantic import ValidationError

from ewsjf_ray.config import Slo
from ewsjf_ray.workloads.hints import Hints, TimeUnit, Users


class _Group(NamedTuple):
    build: Callable[..., Any]


def group(build: Callable[..., Any]) -> Any:
    """As a parameter's default: the command takes `build`'s options, and gets its result."""
    return _Group(build)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    parameters: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.default, _Group):
            options = inspect.signature(parameter.default.build).parameters
            groups[name] = (parameter.default.build, list(options))
            parameters += options.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        built = {
            name: build(**{option: given.pop(option) for option in options})
            for name, (build, options) in groups.items()
        }
        command(**given, **built)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _option(panel: str, text: str, **limits: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, **limits)


def _slo(
    slo_ttft: Annotated[str | None, _option("SLO", "Time to first token, such as 2s.")] = None,
    slo_ttft_per_1k_tokens: Annotated[
        str | None, _option("SLO", "Added to that for each 1,000 prompt tokens.")
    ] = None,
    slo_tpot: Annotated[str | None, _option("SLO", "Mean time per output token.")] = None,
) -> Slo:
    given = {"ttft": slo_ttft, "ttft_per_1k_tokens": slo_ttft_per_1k_tokens, "tpot": slo_tpot}
    try:
        return Slo.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = "--slo-" + str(next(iter(fault["loc"]), "ttft_per_1k_tokens")).replace("_", "-")
        raise ValueError(f"{flag}: {fault['msg'].removeprefix('Value error, ')}") from None


def _users(
    users: Annotated[int | None, _option("Sessions", "How many. Default: 8.", min=1)] = None,
    duration: Annotated[
        float | None, _option("Sessions", "Seconds to measure, after a warm-up. Default: 3,600.")
    ] = None,
    pause_cap: Annotated[float | None, _option("Sessions", "In seconds. Default: 60.")] = None,
    pause_scale: Annotated[float | None, _option("Sessions", "Multiplies capped pauses.")] = None,
    size_scale: Annotated[float | None, _option("Sessions", "Multiplies all lengths.")] = None,
) -> Users | None:
    """None if no option of sessions was given."""
    values: dict[str, Any] = {"count": users, "duration_s": duration, "pause_cap_s": pause_cap}
    values |= {"pause_scale": pause_scale, "size_scale": size_scale}
    given = {name: value for name, value in values.items() if value is not None}
    return Users(**given) if given else None


def _hints(
    prompt_column: Annotated[
        str | None, _option("Logs", "Holds prompt tokens. A nested field is a.b.")
    ] = None,
    output_column: Annotated[str | None, _option("Logs", "Holds output tokens.")] = None,
    time_column: Annotated[
        list[str] | None, _option("Logs", "Holds arrival times. Repeat it for a split time.")
    ] = None,
    time_unit: Annotated[TimeUnit | None, _option("Logs", "Of times that are numbers.")] = None,
    block_tokens: Annotated[int | None, _option("Logs", "Tokens in a block id.", min=1)] = None,
) -> Hints:
    return Hints(prompt_column, output_column, tuple(time_column or ()), time_unit, block_tokens)


SLO, USERS, HINTS = group(_slo), group(_users), group(_hints)
