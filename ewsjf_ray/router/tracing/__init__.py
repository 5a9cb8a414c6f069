"""OpenTelemetry spans for each request. They are off, and cost nothing, unless `OTEL_*` asks."""

import logging
import os

from ewsjf_ray.router.tracing.hooks import Tracing

__all__ = ["Tracing", "tracing_from_environment"]

logger = logging.getLogger("ray.serve")

_TURN_ON = (
    "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT",
    "OTEL_EXPORTER_OTLP_ENDPOINT",
    "OTEL_TRACES_EXPORTER",
)


def tracing_from_environment() -> Tracing:
    """A fault in the settings turns the spans off with a warning, as calls matter more."""
    is_disabled = os.environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true"
    exporter = os.environ.get("OTEL_TRACES_EXPORTER", "").strip().lower()
    if is_disabled or exporter == "none" or not any(map(os.environ.get, _TURN_ON)):
        return Tracing()
    try:
        from ewsjf_ray.router.tracing.spans import OtlpTracing

        return OtlpTracing(exporter or "otlp")
    except ImportError as error:
        logger.warning("No spans are sent: %s. Install ewsjf-ray[otel].", error)
    except ValueError as error:
        logger.warning("No spans are sent: %s", error)
    return Tracing()
