"""What a trusted gateway's headers say of one call: its objective, and when it began."""

import math
import time
from typing import NamedTuple

from ewsjf_ray.protocol.messages import MOST
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http.client import Client

_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)


class GatewayTerms(NamedTuple):
    ttft_s: float | None = None
    """The call is refused once it has waited this long."""
    tpot_s: float | None = None
    before_router_s: float = 0.0


NO_TERMS = GatewayTerms()


def gateway_terms(client: Client, max_wait: float) -> GatewayTerms:
    return GatewayTerms(
        ttft_s=_seconds(client, "x-llm-d-slo-ttft-ms"),
        tpot_s=_seconds(client, "x-llm-d-slo-tpot-ms"),
        before_router_s=_time_since(client.header(b"x-request-start"), at_most=max_wait),
    )


def _seconds(client: Client, name: str) -> float | None:
    if not (given := client.header(name.encode())):
        return None
    milliseconds = _number(given)
    if not milliseconds >= 0:
        raise RequestError(Outcome.INVALID_REQUEST, f"{name} must be a number from 0 up.")
    return min(milliseconds / 1000, MOST)


def _time_since(request_start: str, *, at_most: float) -> float:
    """Proxies write the time in seconds, milliseconds or less, with or without `t=`.

    A time in the future or long ago comes from a wrong clock, and counts for nothing.
    """
    if not request_start:
        return 0.0
    stamp, now = _number(request_start.removeprefix("t=")), time.time()
    ages = (now - stamp / units for units in _UNITS_PER_SECOND)
    return next((age for age in ages if 0 <= age < at_most), 0.0)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
