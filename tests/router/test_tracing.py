"""Spans, as a collector receives them over OTLP."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as otlp
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as otlp_grpc

from tests.harness import wait_until
from tests.harness.in_process import in_process
from tests.router.streams import CHAT, body_for, cued

pytest.importorskip("opentelemetry.exporter.otlp.proto.http", reason="install the extra `otel`")
pytestmark = pytest.mark.slow

TRACE_ID, CALLERS_SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
TRACEPARENT = {"traceparent": f"00-{TRACE_ID}-{CALLERS_SPAN}-01"}


@contextmanager
def http_receiver(exports, may_answer=None):
    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.path == "/v1/traces"
            body = self.rfile.read(int(self.headers["content-length"]))
            exports.append(otlp.ExportTraceServiceRequest.FromString(body))
            if may_answer:
                may_answer.wait()
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server.server_port
        server.shutdown()


@contextmanager
def grpc_receiver(exports):
    class Receiver(otlp_grpc.TraceServiceServicer):
        def Export(self, request, _):
            exports.append(request)
            return otlp.ExportTraceServiceResponse()

    server = grpc.server(ThreadPoolExecutor(1))
    otlp_grpc.add_TraceServiceServicer_to_server(Receiver(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield port
    server.stop(None)


@pytest.fixture
def traced(unreliable_engines, tmp_path, monkeypatch):
    def start(port, **variables):
        variables |= {
            "EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}",
            "BSP_SCHEDULE_DELAY": 10,
        }
        for name, value in variables.items():
            monkeypatch.setenv(f"OTEL_{name}", str(value))
        engine = {"backend": "external", "urls": unreliable_engines.urls}
        return in_process({"engine": engine, "state_dir": str(tmp_path)}, engines=2)

    return start


def attributes_of(holder):
    values = {each.key: each.value for each in holder.attributes}
    return {key: getattr(value, value.WhichOneof("value")) for key, value in values.items()}


@pytest.mark.parametrize(
    ("protocol", "receiver"), [("http/protobuf", http_receiver), ("grpc", grpc_receiver)]
)
def test_each_step_is_a_span_between_the_callers_and_the_engines(
    traced, unreliable_engines, protocol, receiver
):
    exports, headers = [], TRACEPARENT | cued("die 3")
    with receiver(exports) as port, traced(port, EXPORTER_OTLP_PROTOCOL=protocol) as app:
        assert app.post(CHAT, json=body_for(CHAT, "a secret", 5), headers=headers).ok
    resources = [each for export in exports for each in export.resource_spans]
    spans = [span for each in resources for scope in each.scope_spans for span in scope.spans]
    request, *steps = sorted(spans, key=lambda span: span.start_time_unix_nano)

    assert attributes_of(resources[0].resource)["service.name"] == "ewsjf-ray"
    assert {span.trace_id.hex() for span in spans} == {TRACE_ID}
    assert (request.name, request.parent_span_id.hex()) == (f"POST {CHAT}", CALLERS_SPAN)
    assert [span.name for span in steps] == ["size", "queue", "attempt", "queue", "attempt"]
    assert {span.parent_span_id for span in steps} == {request.span_id}
    assert attributes_of(steps[2])["error.type"] == "lost"
    assert attributes_of(steps[4])["ewsjf.resumed"]
    expected = {
        "gen_ai.operation.name": "chat",
        "gen_ai.request.model": "simulated",
        "gen_ai.usage.input_tokens": 2,
        "gen_ai.usage.output_tokens": 5,
        "ewsjf.outcome": "completed",
    }
    assert expected.items() <= attributes_of(request).items()
    assert "secret" not in str(exports)
    last_seen = unreliable_engines.received[-1].headers["traceparent"]
    assert last_seen == f"00-{TRACE_ID}-{steps[4].span_id.hex()}-01"


def test_calls_are_answered_while_the_collector_hangs(traced):
    exports, may_answer = [], threading.Event()
    with http_receiver(exports, may_answer) as port, traced(port, EXPORTER_OTLP_TIMEOUT=600) as app:
        try:
            assert app.post(CHAT, json=body_for(CHAT, "first", 1)).ok
            wait_until(lambda: exports)
            assert app.post(CHAT, json=body_for(CHAT, "second", 1), timeout=30).ok
        finally:
            may_answer.set()


def test_a_wrong_setting_turns_spans_off_and_says_so(traced, unreliable_engines, caplog):
    with traced(1, EXPORTER_OTLP_PROTOCOL="pigeon") as app:
        assert app.post(CHAT, json=body_for(CHAT, "a", 1), headers=TRACEPARENT | cued("")).ok
    assert "must be http/protobuf or grpc" in caplog.text
    assert unreliable_engines.received[-1].headers["traceparent"] == TRACEPARENT["traceparent"]
