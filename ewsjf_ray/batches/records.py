"""A file and a batch: as they are stored, and as OpenAI's API shows them."""

import secrets
import time
from typing import Any, Literal

import msgspec
from msgspec import Struct

Status = Literal[
    "validating",
    "in_progress",
    "finalizing",
    "cancelling",
    "completed",
    "failed",
    "expired",
    "cancelled",
]
ENDED: tuple[Status, ...] = ("completed", "failed", "expired", "cancelled")


def new_id(prefix: str) -> str:
    """Ids sort by age, so a list can go on after one that has been deleted meanwhile."""
    return f"{prefix}{time.time_ns():016x}{secrets.token_hex(8)}"


class Fault(Struct, frozen=True):
    """Something that is wrong with a batch, or with one line of its file."""

    code: str
    message: str
    line: int | None = None
    param: str | None = None


class Tally(Struct):
    """The sums over the lines that have a result."""

    completed: int = 0
    failed: int = 0
    input_tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    reasoning_tokens: int = 0

    def add(self, other: "Tally") -> None:
        for name in self.__struct_fields__:
            setattr(self, name, getattr(self, name) + getattr(other, name))


class File(Struct, frozen=True, kw_only=True):
    format_version: Literal[1] = 1
    id: str
    tenant: str
    filename: str
    purpose: Literal["batch", "batch_output"]
    bytes: int
    created_at: int
    expires_at: int

    def for_openai(self) -> dict[str, Any]:
        shown = ("id", "filename", "purpose", "bytes", "created_at", "expires_at")
        fields = {name: getattr(self, name) for name in shown}
        return fields | {"object": "file", "status": "processed"}


class Batch(Struct, frozen=True, kw_only=True):
    format_version: Literal[1] = 1
    """It also stands for the format of the batch's checkpoints."""
    id: str
    tenant: str
    endpoint: str
    input_file_id: str
    input_bytes: int
    completion_window: str
    created_at: int
    expires_at: int
    keep_s: int
    """How long this record is stored after the batch has ended."""
    keep_output_s: int
    metadata: dict[str, str] | None = None

    status: Status = "validating"
    reached_at: dict[str, int] = {}
    """When it reached each later status."""
    total: int = 0
    faults: list[Fault] = []
    result_ids: tuple[str, str] | None = None
    """For its output and error files. They are stored first, so a second attempt reuses them."""
    tally: Tally = msgspec.field(default_factory=Tally)
    """Stored when it ends. Until then its checkpoints have the counts."""

    @property
    def has_ended(self) -> bool:
        return self.status in ENDED

    @property
    def can_be_cancelled(self) -> bool:
        return self.status in ("validating", "in_progress")

    def reaching(self, status: Status, **changes: Any) -> "Batch":
        reached_at = {status: int(time.time())} | self.reached_at
        return msgspec.structs.replace(self, status=status, reached_at=reached_at, **changes)

    def for_openai(self) -> dict[str, Any]:
        """What is not known yet is left out, as the spec allows no null for it."""
        shown = ("id", "endpoint", "input_file_id", "completion_window", "status", "metadata")
        tally = self.tally
        fields = {name: getattr(self, name) for name in (*shown, "created_at", "expires_at")}
        fields |= {f"{status}_at": at for status, at in self.reached_at.items()}
        fields["object"] = "batch"
        fields["request_counts"] = {
            "total": self.total,
            "completed": tally.completed,
            "failed": tally.failed,
        }
        fields["usage"] = {
            "input_tokens": tally.input_tokens,
            "input_tokens_details": {"cached_tokens": tally.cached_tokens},
            "output_tokens": tally.output_tokens,
            "output_tokens_details": {"reasoning_tokens": tally.reasoning_tokens},
            "total_tokens": tally.input_tokens + tally.output_tokens,
        }
        if self.faults:
            fields["errors"] = {"object": "list", "data": msgspec.to_builtins(self.faults)}
        if self.has_ended and self.result_ids:
            if tally.completed:
                fields["output_file_id"] = self.result_ids[0]
            if tally.failed:
                fields["error_file_id"] = self.result_ids[1]
        return fields
