"""What the batch worker exchanges with the manager that started it, and with the Routers."""

from typing import Any

from msgspec import Struct

from ewsjf_ray.config.batches import MAX_FILE_BYTES
from ewsjf_ray.protocol.messages import Address
from ewsjf_ray.protocol.outcomes import Outcome, RequestError

FOLDER = "batches"
"""Under `state_dir`."""
LOCK = "lock"
"""In that folder, beside the folders of what is stored."""
BATCH_WORKER_PREFIX = "batches-"
"""The worker connects as a Router does. This start of its name says that it is not one."""
REPORT_EVERY_S = 1.0
STOP_S = 5.0
"""How long a worker that is told to stop may take over its last checkpoints."""
MAX_LINE_BYTES = 256 * 1024 * 1024
"""Of orders or a report. Far more than either needs."""

# A Router adds these to each call that it passes on. The tenant is percent-encoded.
KEY_HEADER = "x-ewsjf-worker-key"
TENANT_HEADER = "x-ewsjf-tenant"


def file_too_large() -> RequestError:
    message = f"A file may have {MAX_FILE_BYTES // 2**20} MiB. Split it into several batches."
    return RequestError(Outcome.BODY_TOO_LARGE, message)


class Orders(Struct):
    """A line of JSON on the worker's standard input, at its start and when settings change."""

    manager: Address
    """Its key also opens the worker's own port."""
    settings: dict[str, Any]


class Progress(Struct):
    """One unfinished batch, as the status shows it."""

    id: str
    tenant: str
    status: str
    total: int
    completed: int
    failed: int
    lines_per_s: float
    eta_s: float | None
    expires_in_s: float
    late: bool
    """At its present rate it will not end within its window."""
    error: str | None


class Report(Struct):
    """A line of JSON on the worker's standard output, every second."""

    port: int | None = None
    """None until the worker answers calls."""
    error: str | None = None
    """Why it does not, or why it cannot use `state_dir`."""
    refusal: Outcome | None = None
    """Set if the worker has given up its start. Callers get this, with `error`."""
    batches: list[Progress] = []
    stored_bytes: dict[str, int] = {}
    """By tenant."""
    pressure: dict[str, float] = {}
    """By model: the rate that its batches need, over the rate that they get."""
