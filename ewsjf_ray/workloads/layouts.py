"""Which columns hold what. They are told by their names, whatever tool wrote them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ewsjf_ray.workloads.hints import UNIT_SECONDS, Hints
from ewsjf_ray.workloads.tables import TraceError, column_key, listed

_PROMPTS = """prompt_tokens context_tokens request_tokens input_length num_prefill_tokens
    input_tokens input_len prompt_len prompt_length prompt_size input_lens prompt_lens
    num_prompt_tokens prompt_token_count input_token_count tokens_in"""
_OUTPUTS = """output_tokens generated_tokens response_tokens output_length num_decode_tokens
    completion_tokens output_len token_size output_lens num_output_tokens num_generation_tokens
    output_token_count candidates_token_count tokens_out"""
_TIMES = (
    "arrived_at arrival_time arrival_timestamp start_time started_at start_timestamp received_at",
    "timestamp time datetime ts start",
    "created_at created date",
)
"""A row is often created well after its request began, so a later tier only stands in."""
_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us usec micros microseconds",
    "ns": "ns nsec nano nanos nanoseconds",
}
_UNIT_OF = {word: UNIT_SECONDS[unit] for unit, words in _UNITS.items() for word in words.split()}
_TIME_NAME = re.compile(rf"(.*?)(?:unix|epoch|utc|in)?({'|'.join(_UNIT_OF)})?")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def _keys(names: str) -> frozenset[str]:
    return frozenset(map(column_key, names.split()))


_PROMPT_KEYS, _OUTPUT_KEYS, _BLOCK_KEYS = _keys(_PROMPTS), _keys(_OUTPUTS), _keys("blocks hash_ids")
_TIME_KEYS = tuple(map(_keys, _TIMES))


class TimePart(NamedTuple):
    column: str
    unit_s: float | None = None
    """Where its name says."""


@dataclass(frozen=True, slots=True)
class Layout:
    """Columns by their own names."""

    prompt: str
    output: str | None
    time: tuple[TimePart, ...]
    """A date and a clock, seconds and their fraction, or six parts of a calendar. Mostly one."""
    blocks: str | None

    @property
    def roles(self) -> dict[str, str]:
        """The columns of numbers that are present, each with its name in messages."""
        roles = {part.column: "arrival time" for part in self.time} | {self.prompt: "prompt length"}
        return roles | ({self.output: "output length"} if self.output else {})

    @property
    def customary_unit_s(self) -> float | None:
        """Where a public trace with these names has settled it."""
        time, prompt = column_key(self.time[0].column), column_key(self.prompt)
        return 1.0 if time == "arrivedat" or prompt == "requesttokens" else None


def _endings(name: str) -> list[str]:
    """`a.b_c` is known as `bc` and as `abc`."""
    parts = name.split(".")
    return [column_key("".join(parts[at:])) for at in reversed(range(len(parts)))]


def _counts(name: str, keys: frozenset[str], bare: Sequence[str]) -> bool:
    """A bare `input` is the text itself, unless it stands under usage or tokens."""
    endings = _endings(name)
    if endings[0] in bare and "." in name:
        return bool(re.search("usage|token", column_key(name.split(".")[-2])))
    return not keys.isdisjoint(endings)


@lru_cache(maxsize=4096)
def _is_prompt(name: str) -> bool:
    return _counts(name, _PROMPT_KEYS, ("input", "prompt"))


def prompt_test(hints: Hints) -> Callable[[str], bool]:
    if not hints.prompt:
        return _is_prompt
    wanted = column_key(hints.prompt)
    return lru_cache(maxsize=4096)(lambda name: wanted in _endings(name))


def _time_part(name: str) -> tuple[str, TimePart]:
    """With what is left of the name without its unit."""
    for key in _endings(name):
        match = _TIME_NAME.fullmatch(key)
        assert match
        stem, word = (key, None) if any(key in tier for tier in _TIME_KEYS) else match.groups()
        if any(stem in tier for tier in _TIME_KEYS):
            break
    # A plural is no unit.
    is_plural = word == "s" and not re.search(r"[\W_][sS]\W*$", name)
    return stem, TimePart(name, _UNIT_OF[word] if word and not is_plural else None)


def layout_of(
    first_values: Mapping[str, object], names: Sequence[str], hints: Hints, line: int
) -> Layout:
    """`first_values` has the first of each column that is not empty."""

    def one(role: str, option: str, found: Sequence[str]) -> str | None:
        """A nested field yields to a plainer one."""
        plain = [name for name in found if "." not in name]
        if len(plain) > 1:
            raise TraceError(
                f"line {line}: more than one column could hold the {role} ({listed(plain)}); "
                f"name one with {option}"
            )
        return min(found, key=lambda name: (name.count("."), len(name)), default=None)

    def named(option: str, wanted: str) -> str:
        found = [name for name in names if column_key(wanted) in _endings(name)]
        if not found:
            raise TraceError(f"{option}: no column is named {wanted!r}. It has: {listed(names)}")
        return wanted if wanted in found else min(found, key=len)

    def find(role: str, option: str, hint: str | None, test: Callable[[str], bool]) -> str | None:
        return named(option, hint) if hint else one(role, option, list(filter(test, names)))

    def find_time() -> tuple[TimePart, ...]:
        if hints.time:
            return tuple(_time_part(named("--time-column", name))[1] for name in hints.time)
        by_key = {column_key(name): name for name in names}
        parts = [_time_part(name) for name in names if name in first_values]
        for tier in _TIME_KEYS:
            found = [(stem, part) for stem, part in parts if stem in tier]
            if len(found) == 2 and _are_whole_and_fraction(*found, first_values=first_values):
                return tuple(
                    sorted((part for _, part in found), key=lambda part: -(part.unit_s or 1))
                )
            if name := one("arrival time", "--time-column", [part.column for _, part in found]):
                is_clock = re.match(r"\d\d?:\d\d", str(first_values[name]))
                date = (by_key.get("date") or by_key.get("day")) if is_clock else None
                return (*([TimePart(date)] if date else []), _time_part(name)[1])
        calendar = [by_key[key] for key in _CALENDAR if key in by_key]
        return tuple(map(TimePart, calendar)) if len(calendar) == len(_CALENDAR) else ()

    prompt = find("prompt length", "--prompt-column", hints.prompt, _is_prompt)
    if prompt is None:
        raise no_prompt_column(names)
    output = find(
        *("output length", "--output-column", hints.output),
        lambda name: _counts(name, _OUTPUT_KEYS, ("output", "completion")),
    )
    blocks = one("prefix blocks", "one name", [n for n in names if _endings(n)[0] in _BLOCK_KEYS])
    return Layout(prompt, output, find_time(), blocks)


def _are_whole_and_fraction(
    *pair: tuple[str, TimePart], first_values: Mapping[str, object]
) -> bool:
    """As `start.seconds` and `start.nanos` are. One time given twice, in two units, is not."""
    (stem, whole), (other_stem, fraction) = sorted(pair, key=lambda each: -(each[1].unit_s or 1))
    value = str(first_values[fraction.column])
    if (
        stem != other_stem
        or (whole.unit_s or 1) != 1
        or not (fraction.unit_s and value.isdecimal())
    ):
        return False
    is_from_epoch = re.fullmatch(r"\d{10}", str(first_values[whole.column]))
    return bool(is_from_epoch) and len(value) < 20 and int(value) * fraction.unit_s < 1


def no_prompt_column(names: Sequence[str]) -> TraceError:
    return TraceError(
        f"no column is named like a prompt length, such as prompt_tokens. It has: {listed(names)}. "
        "Name one with --prompt-column"
    )
