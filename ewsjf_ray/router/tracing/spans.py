"""Spans through OpenTelemetry's SDK, with the attribute names of its GenAI conventions.

They hold sizes, times and names, and never a prompt, a reply or a key.
"""

import asyncio
import os
import threading
from importlib.metadata import entry_points

from opentelemetry.context import Context
from opentelemetry.sdk.resources import SERVICE_NAME, OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter
from opentelemetry.trace import Span, SpanKind, StatusCode, Tracer, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
from yarl import URL

from ewsjf_ray.protocol.messages import Finish, Grant, Setback
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.tracing.hooks import RequestTrace, Tracing
from ewsjf_ray.vllm_api.routes import Format

LAST_SPANS_PATIENCE_S = 2.0
_OTLP_EXPORTERS = {"http/protobuf": "otlp_proto_http", "grpc": "otlp_proto_grpc"}
_OPERATIONS = {
    Format.CHAT: "chat",
    Format.CHAT_BATCH: "chat",
    Format.MESSAGES: "chat",
    Format.RESPONSES: "chat",
    Format.COHERE_CHAT: "chat",
    Format.COMPLETIONS: "text_completion",
    Format.TOKENS: "text_completion",
    Format.EMBEDDINGS: "embeddings",
    Format.COHERE_EMBED: "embeddings",
}
_PROPAGATOR = TraceContextTextMapPropagator()


class OtlpTracing(Tracing):
    def __init__(self, exporter_name: str) -> None:
        named = OTELResourceDetector().detect().attributes.get(SERVICE_NAME)
        # A provider of our own, as the global one is Ray's to set.
        self._provider = TracerProvider(
            resource=Resource.create({SERVICE_NAME: named or "ewsjf-ray"}), shutdown_on_exit=False
        )
        # It exports from a thread, and drops spans once its queue is full.
        self._provider.add_span_processor(BatchSpanProcessor(_exporter(exporter_name)))
        self._tracer = self._provider.get_tracer("ewsjf_ray")

    def begin(self, client: Client, route: Format) -> RequestTrace:
        return _Spans(self._tracer, client, route)

    async def close(self) -> None:
        """A collector that is down must not hold up a Router that is stopping."""
        flushing = threading.Thread(target=self._provider.shutdown, daemon=True)
        flushing.start()
        await asyncio.to_thread(flushing.join, LAST_SPANS_PATIENCE_S)


class _Spans(RequestTrace):
    def __init__(self, tracer: Tracer, client: Client, route: Format) -> None:
        carried = {name: client.header(name.encode()) for name in _PROPAGATOR.fields}
        self._tracer = tracer
        self._request = tracer.start_span(
            f"POST {client.path}",
            context=_PROPAGATOR.extract(carried, Context()),
            kind=SpanKind.SERVER,
            attributes={
                "http.request.method": "POST",
                "http.route": client.path,
                "gen_ai.operation.name": _OPERATIONS.get(route, route.value),
            },
        )
        self._context = set_span_in_context(self._request, Context())
        self._step: Span | None = None

    def step(self, name: str) -> None:
        self._begin_step(name, SpanKind.INTERNAL)

    def attempt(self, grant: Grant, *, is_resumed: bool) -> dict[str, str]:
        span, address = self._begin_step("attempt", SpanKind.CLIENT), URL(grant.url)
        span.set_attributes(
            {
                "server.address": address.host or "",
                "server.port": address.port or 0,
                "ewsjf.engine": grant.engine_id,
                "ewsjf.policy_version": grant.policy_version,
                "ewsjf.resumed": is_resumed,
            }
        )
        headers: dict[str, str] = {}
        _PROPAGATOR.inject(headers, set_span_in_context(span, Context()))
        return headers

    def setback(self, setback: Setback) -> None:
        if self._step:
            self._step.set_attribute("error.type", setback.value)
            self._step.set_status(StatusCode.ERROR)
        self._end_step()

    def end(self, finish: Finish, model: str | None) -> None:
        self._end_step()
        outcome = finish.outcome or Outcome.CLIENT_LEFT
        attributes = {
            "http.response.status_code": finish.status,
            "gen_ai.request.model": model,
            "gen_ai.usage.input_tokens": finish.prompt_tokens,
            "gen_ai.usage.cache_read.input_tokens": finish.cached_tokens,
            "gen_ai.usage.output_tokens": finish.output_tokens,
            "gen_ai.response.time_to_first_chunk": finish.first_token_after,
            "ewsjf.request_id": finish.request_id,
            "ewsjf.tenant": finish.tenant,
            "ewsjf.priority": finish.priority.name.lower(),
            "ewsjf.outcome": outcome.value,
            "ewsjf.retries": finish.retries,
        }
        if outcome.status >= 500:
            attributes["error.type"] = outcome.value
            self._request.set_status(StatusCode.ERROR)
        self._request.set_attributes({k: v for k, v in attributes.items() if v is not None})
        self._request.end()

    def _begin_step(self, name: str, kind: SpanKind) -> Span:
        self._end_step()
        self._step = self._tracer.start_span(name, context=self._context, kind=kind)
        return self._step

    def _end_step(self) -> None:
        if self._step:
            self._step.end()
            self._step = None


def _exporter(name: str) -> SpanExporter:
    """Each exporter reads its own `OTEL_*` variables."""
    if name == "otlp":
        protocol = (
            os.environ.get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL")
            or os.environ.get("OTEL_EXPORTER_OTLP_PROTOCOL")
            or "http/protobuf"
        )
        if protocol not in _OTLP_EXPORTERS:
            raise ValueError(f"the OTLP protocol must be http/protobuf or grpc, not {protocol!r}.")
        name = _OTLP_EXPORTERS[protocol]
    for entry in entry_points(group="opentelemetry_traces_exporter", name=name):
        exporter: SpanExporter = entry.load()()
        return exporter
    raise ImportError(f"the exporter {name} is not installed")
