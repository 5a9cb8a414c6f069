"""The settings of the Routers, and the limits on what they hold."""

from pydantic import NonNegativeInt, PositiveInt

from ewsjf_ray.scheduling.validation import Seconds, Strict

MIB = 1024 * 1024


class LimitSettings(Strict):
    max_waiting: PositiveInt = 16_384
    max_waiting_bytes: PositiveInt = 2048 * MIB
    max_body_bytes: PositiveInt = 128 * MIB
    max_json_depth: PositiveInt = 256
    max_wait: Seconds = 570
    """The `openai` and `anthropic` clients time out after 600 s, and should hear our 429 first."""
    max_batch_wait: Seconds = 24 * 3600
    """In its place for the `batch` class, which gets only the capacity that no one else needs."""
    max_stall: Seconds = 60
    """A client that takes no byte for this long is dropped."""


class RouterSettings(Strict):
    replicas: PositiveInt = 1
    retries: NonNegativeInt = 2
    resumes: NonNegativeInt = 3
    """How many times one stream may go on from another engine. With 0, none is prepared for it."""
    keepalive_after: Seconds | None = None
    """Send keep-alives to every stream that has waited this long. Agents get them regardless."""
    image_tokens: PositiveInt = 1024
