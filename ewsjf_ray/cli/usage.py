"""`ewsjf usage`: requests and tokens by tenant and model."""

import json
import sys
from typing import Annotated, Any, Literal

import typer
from rich.console import Console

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.display import table
from ewsjf_ray.cli.errors import BAD_INPUT, fail, tell
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, UrlOption

_NAMES = {"period": "Period (UTC)", "tenant": "Tenant", "model": "Model"}
_COUNTS = {
    "requests": "Requests",
    "prompt_tokens": "Prompt tokens",
    "cached_prompt_tokens": "Of those cached",
    "output_tokens": "Output tokens",
}


def usage(
    url: UrlOption = DEFAULT_URL,
    since: Annotated[
        str | None,
        typer.Option(help="Such as 2026-03-01 or 2026-03-01T14:30, in UTC, or Unix seconds."),
    ] = None,
    until: Annotated[str | None, typer.Option(help="The first minute to leave out.")] = None,
    period: Annotated[
        Literal["hour", "day", "month"] | None, typer.Option(help="Give a row for each.")
    ] = None,
    tenant: Annotated[str | None, typer.Option(help="Only this one.")] = None,
    model: Annotated[str | None, typer.Option(help="Only this model or adapter.")] = None,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the result as CSV.")] = False,
) -> None:
    """Show requests and tokens by tenant and model. The admin key shows every tenant."""
    if as_json and as_csv:
        fail("give either --json or --csv", BAD_INPUT)
    query = {"since": since, "until": until, "period": period, "tenant": tenant}
    reply = Client(url, model).report("/ewsjf/usage", query, as_csv=as_csv)
    if as_csv:
        sys.stdout.buffer.write(reply.content)
    else:
        try:
            report = reply.json()
            _print(report, by_period=period is not None, as_json=as_json)
        except (ValueError, KeyError, TypeError):
            fail(f"{url} did not answer with the usage of a Router of this version")
    if (unreadable := reply.headers.get("x-ewsjf-unreadable-files", "0")) != "0":
        fail(f"this is incomplete: {unreadable} of the stored files cannot be read. See --json.")


def _print(report: dict[str, Any], *, by_period: bool, as_json: bool) -> None:
    rows = report["usage"]
    if as_json:
        return print(json.dumps(report, indent=2))
    if not rows:
        return print("No usage in this period.")
    names = [name for name in _NAMES if by_period or name != "period"]
    lines = [
        [*(row[name] for name in names), *(f"{row[count]:,}" for count in _COUNTS)] for row in rows
    ]
    if len(rows) > 1:
        sums = (f"{sum(row[count] for row in rows):,}" for count in _COUNTS)
        lines.append(["Total", *[""] * (len(names) - 1), *sums])
    headings = [*(_NAMES[name] for name in names), *_COUNTS.values()]
    Console().print(table(headings, lines, words=_NAMES.values()))
    if estimated := sum(row["estimated_requests"] for row in rows):
        tell([f"For {estimated:,} of these requests the engine gave no count, so it is ours."])
