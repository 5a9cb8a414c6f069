"""The ways in which a request can end. Each decides a status, a reason and a metric label."""

from enum import StrEnum

ReplyHeaders = tuple[tuple[str, str], ...]


class Outcome(StrEnum):
    """The value is the `x-ewsjf-reason` header, the error's `code` and the metric label."""

    status: int
    """The HTTP status. Where an engine answered, its own is relayed instead."""

    def __new__(cls, reason: str, status: int) -> "Outcome":
        member = str.__new__(cls, reason)
        member._value_ = reason
        member.status = status
        return member

    COMPLETED = "completed", 200
    ENGINE_REFUSED = "engine_refused", 400
    ENGINE_ERROR = "engine_error", 500
    ENGINE_LOST = "engine_lost", 502
    CLIENT_LEFT = "client_left", 499
    CLIENT_TOO_SLOW = "client_too_slow", 408

    INVALID_REQUEST = "invalid_request", 400
    TOO_DEEP = "json_too_deep", 400
    OVER_TENANT_LIMIT = "exceeds_tenant_limit", 400
    STORAGE_QUOTA = "storage_quota_exceeded", 400
    UNAUTHORIZED = "invalid_api_key", 401
    FORBIDDEN = "forbidden", 403
    MODEL_NOT_ALLOWED = "model_not_allowed", 403
    NOT_FOUND = "not_found", 404
    UNKNOWN_MODEL = "model_not_found", 404
    WRONG_METHOD = "method_not_allowed", 405
    CONFLICT = "conflict", 409
    STALE_VERSION = "stale_version", 412
    BODY_TOO_LARGE = "body_too_large", 413

    QUEUE_FULL = "queue_full", 429
    QUEUE_BYTES_FULL = "queue_bytes_full", 429
    RATE_LIMITED = "rate_limit_exceeded", 429
    TOO_MANY_OPEN = "too_many_open_requests", 429
    WAITED_TOO_LONG = "waited_too_long", 429
    DEADLINE_PASSED = "deadline_passed", 429
    NO_ENGINE = "no_engine", 503
    NO_MANAGER = "no_queue_manager", 503
    STATE_UNWRITABLE = "state_unwritable", 503
    NO_BATCH_WORKER = "no_batch_worker", 503
    STORAGE_FULL = "storage_full", 507
    INTERNAL_ERROR = "internal_error", 500


class RequestError(Exception):
    """Ends a request with an error of our own making."""

    def __init__(
        self,
        outcome: Outcome,
        message: str,
        retry_after: int | None = None,
        headers: ReplyHeaders = (),
    ) -> None:
        super().__init__(message)
        self.outcome = outcome
        self.message = message
        self.retry_after = retry_after
        self.headers = headers

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return RequestError, (self.outcome, self.message, self.retry_after, self.headers)
