"""The routes that tell a tenant its usage, and what became of one request."""

import time
from datetime import UTC, datetime
from math import inf, isfinite
from typing import Any, get_args

import msgspec
from starlette.responses import Response

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager import status
from ewsjf_ray.queue_manager.stats.usage import MINUTE_S
from ewsjf_ray.queue_manager.stats.usage_report import Period, UsageQuery
from ewsjf_ray.router.request_state import MAX_REQUEST_ID_CHARS
from ewsjf_ray.router.routing import Call, Endpoint

UNREADABLE_HEADER = "x-ewsjf-unreadable-files"
LATEST_TIME = 1e11
"""The year 5138. A larger number is probably in milliseconds."""
_PARAMETERS = ("since", "until", "tenant", "model", "period", "format")
_PRIVATE = {"cache-control": "no-store", "x-content-type-options": "nosniff"}


async def _usage(call: Call) -> Response:
    query = _usage_query(call)
    report = await call.manager.ask(status.usage, query)
    headers = _PRIVATE | {UNREADABLE_HEADER: str(report.unreadable_files)}
    media_type = "text/csv" if query.as_csv else "application/json"
    return Response(report.body, headers=headers, media_type=media_type)


async def _request(call: Call) -> Response:
    request_id = call.request.path_params["request_id"][:MAX_REQUEST_ID_CHARS]
    record = await call.manager.read(status.recent_request, request_id, call.visible_tenant)
    return Response(msgspec.json.encode(record), headers=_PRIVATE, media_type="application/json")


def _usage_query(call: Call) -> UsageQuery:
    asked, own = call.request.query_params, call.visible_tenant
    # A misspelt bound would otherwise bill for all time.
    if unknown := [name for name in asked if name not in _PARAMETERS]:
        raise _invalid(f"There is no parameter {unknown[0][:64]}. Use {', '.join(_PARAMETERS)}.")
    if own is not None and asked.get("tenant", own) != own:
        raise RequestError(Outcome.FORBIDDEN, "Another tenant's usage needs the admin key.")
    since = _time("since", asked["since"]) if "since" in asked else -inf
    until = _time("until", asked["until"]) if "until" in asked else inf
    if since > until:
        raise _invalid("since is after until.")
    # Both move back to a whole minute, so that consecutive periods add up exactly.
    if isfinite(since):
        since -= since % MINUTE_S
    if isfinite(until):
        until += -until % MINUTE_S if until > time.time() else -(until % MINUTE_S)
    wants_csv = "text/csv" in call.client.header(b"accept")
    output = _choice("format", asked.get("format"), ("json", "csv"))
    return UsageQuery(
        since=since,
        until=until,
        tenant=asked.get("tenant", own),
        model=asked.get("model"),
        period=_choice("period", asked.get("period"), get_args(Period)),
        as_csv=output == "csv" if output else wants_csv,
    )


def _time(name: str, text: str) -> float:
    """Unix seconds, or ISO 8601, which is in UTC unless it has an offset."""
    try:
        # A date without dashes would pass for a time in 1970.
        if (len(text) == 8 and text.isdecimal()) or not text.replace(".", "", 1).isdecimal():
            # An offset's + arrives as a space unless it was escaped.
            date, separator, clock = text[:10], text[10:11], text[11:].replace(" ", "+")
            moment = datetime.fromisoformat(date + separator + clock)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if (seconds := float(text)) < LATEST_TIME:
            return seconds
    except (ValueError, OverflowError):
        pass
    raise _invalid(f"{name} must be Unix seconds, or such as 2026-03-01 or 2026-03-01T14:30Z.")


def _choice(name: str, asked: str | None, choices: tuple[str, ...]) -> Any:
    if asked is not None and asked not in choices:
        raise _invalid(f"{name} must be one of: {', '.join(choices)}.")
    return asked


def _invalid(message: str) -> RequestError:
    return RequestError(Outcome.INVALID_REQUEST, message)


ENDPOINTS = [
    Endpoint("GET", "/ewsjf/usage", _usage),
    Endpoint("GET", "/ewsjf/requests/{request_id:path}", _request),
]
