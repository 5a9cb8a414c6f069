"""Which columns hold what, in each kind of trace."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ewsjf_ray.workloads.tables import TraceError, column_key

MOONCAKE_BLOCK_TOKENS = 512

PROMPT_COLUMNS = (
    *("prompt_tokens", "ContextTokens", "Request tokens", "input_length", "num_prefill_tokens"),
    *("input_tokens", "input_len", "prompt_len", "prompt_length", "prompt_size"),
)
_OUTPUT_COLUMNS = (
    *("output_tokens", "GeneratedTokens", "Response tokens", "output_length", "num_decode_tokens"),
    *("completion_tokens", "output_len", "token_size"),
)
_TIME_COLUMNS = (
    *("arrived_at", "timestamp", "arrival_time", "arrival_timestamp", "time", "created_at"),
    *("timestamp_s", "timestamp_ms", "arrived_at_ms"),
)
_BLOCK_COLUMNS = ("blocks", "hash_ids")
_PROMPT_KEYS = frozenset(map(column_key, PROMPT_COLUMNS))


@dataclass(frozen=True, slots=True)
class Layout:
    """Columns by their keys."""

    prompt: str
    output: str | None
    time: str | None
    blocks: str | None

    @property
    def roles(self) -> dict[str, str]:
        """The columns of numbers that are present, each with its name in messages."""
        roles = {self.time: "arrival time", self.prompt: "prompt length"}
        return {key: role for key, role in {**roles, self.output: "output length"}.items() if key}

    @property
    def time_unit_s(self) -> float | None:
        """Of a time that is a plain number. Azure's are dates, and Mooncake's milliseconds."""
        if self.time == "timestamp" and self.prompt == "contexttokens":
            return None
        mooncake = self.time == "timestamp" and self.prompt == "inputlength"
        return 1e-3 if mooncake or str(self.time).endswith("ms") else 1.0


def is_header(keys: Collection[str]) -> bool:
    return not _PROMPT_KEYS.isdisjoint(keys)


def layout_of(keys: Sequence[str], line: int) -> Layout:
    """`keys` must pass `is_header`."""

    def find(role: str, names: Sequence[str]) -> str | None:
        wanted = set(map(column_key, names))
        found = Counter(key for key in keys if key in wanted)
        if found.total() > 1:
            raise TraceError(
                f"line {line}: more than one column could hold the {role} "
                f"({', '.join(found.elements())}); rename or remove all but one"
            )
        return next(iter(found), None)

    prompt = find("prompt length", PROMPT_COLUMNS)
    assert prompt is not None
    return Layout(
        prompt,
        output=find("output length", _OUTPUT_COLUMNS),
        time=find("arrival time", _TIME_COLUMNS),
        blocks=find("prefix blocks", _BLOCK_COLUMNS),
    )
