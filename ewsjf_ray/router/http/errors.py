"""Our own errors, in the shape that the caller's SDK reads."""

import json
from collections.abc import Iterable
from typing import Any

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.vllm_api.routes import ROUTES, Format

Headers = list[tuple[bytes, bytes]]

_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
}
_UNKNOWN_MODEL = {"type": "NotFoundError", "param": "model", "code": 404}


def error_headers(refusal: RequestError) -> Headers:
    headers = [(b"content-type", b"application/json"), reason_header(refusal.outcome)]
    if refusal.retry_after is not None:
        headers.append((b"retry-after", b"%d" % refusal.retry_after))
    return headers + encoded(refusal.headers)


def encoded(headers: Iterable[tuple[str, object]]) -> Headers:
    return [(name.encode(), str(value).encode("ascii", "replace")) for name, value in headers]


def reason_header(outcome: str) -> tuple[bytes, bytes]:
    return b"x-ewsjf-reason", outcome.encode()


def error_body(refusal: RequestError, path: str) -> bytes:
    # Anthropic's shape is OpenAI's with one more field.
    if path.startswith("/v1/messages"):
        return json.dumps({"type": "error", "error": _error(refusal)}).encode()
    as_vllm = _UNKNOWN_MODEL if refusal.outcome is Outcome.UNKNOWN_MODEL else {}
    return json.dumps({"error": _error(refusal) | as_vllm}).encode()


def error_event(refusal: RequestError, path: str) -> bytes:
    """For a stream that has begun. It makes the `openai` and `anthropic` clients raise."""
    route = ROUTES.get(("POST", path))
    body_format = route.format if route else None
    if body_format is Format.RESPONSES:
        error = _error(refusal)
        event = error | {"type": "error", "sequence_number": 0, "error": error}
        return b"event: error\ndata: %b\n\n" % json.dumps(event).encode()
    name = b"event: error\n" if body_format is Format.MESSAGES else b""
    return b"%bdata: %b\n\n" % (name, error_body(refusal, path))


def _error(refusal: RequestError) -> dict[str, Any]:
    status = refusal.outcome.status
    kind = _TYPES.get(status, "api_error" if status >= 500 else "invalid_request_error")
    return {"message": refusal.message, "type": kind, "param": None, "code": refusal.outcome}
