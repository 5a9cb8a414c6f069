"""The settings of the Routers, and the limits on what they hold."""

from pydantic import NonNegativeInt, PositiveInt

from ewsjf_ray.scheduling.validation import Seconds, Strict

MIB = 1024 * 1024


class LimitSettings(Strict):
    max_waiting: PositiveInt = 16_384
    max_waiting_bytes: PositiveInt = 2048 * MIB
    max_body_bytes: PositiveInt = 128 * MIB
    max_json_depth: PositiveInt = 256
    max_wait: Seconds = 600
    max_stall: Seconds = 60
    """A client that takes no byte for this long is dropped."""


class RouterSettings(Strict):
    replicas: PositiveInt = 1
    retries: NonNegativeInt = 2
    keepalive_after: Seconds | None = None
    """Send SSE comments to a stream that has waited this long."""
    image_tokens: PositiveInt = 1024
