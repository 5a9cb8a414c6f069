"""What a column holds, told from its name.

A name is first looked up among those that well-known tools write. Failing that, its words decide.
Every word must then be one that we know, so `cached_prompt_tokens` and `output_tokens_mean` are not
taken for lengths. Each test gives a rank, where lower is surer, or None for no match.
"""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from ewsjf_ray.workloads.hints import UNIT_SECONDS

MOST_SEGMENTS = 16


def column_key(name: str) -> str:
    """`Request tokens`, `request_tokens` and `RequestTokens` are one column."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


def _keys(names: str) -> frozenset[str]:
    return frozenset(map(column_key, names.split()))


class _Side(NamedTuple):
    """The names of a prompt's length, or of an output's."""

    known: frozenset[str]
    words: frozenset[str]
    """Each may stand beside `tokens` or `length`."""
    bare: frozenset[str]
    """Each is a count under `usage`, and the text itself elsewhere."""


_PROMPT = _Side(
    known=_keys(
        """prompt_tokens context_tokens request_tokens input_length num_prefill_tokens input_tokens
        input_len prompt_len prompt_length prompt_size input_lens prompt_lens num_prompt_tokens
        prompt_token_count input_token_count tokens_in isl"""
    ),
    words=_keys("prompt input in prefill"),
    bare=_keys("input prompt"),
)
_OUTPUT = _Side(
    known=_keys(
        """output_tokens generated_tokens response_tokens output_length num_decode_tokens
        completion_tokens output_len token_size output_lens num_output_tokens num_generation_tokens
        output_token_count candidates_token_count tokens_out osl"""
    ),
    words=_keys("output out completion generated generation gen decode decoded"),
    bare=_keys("output completion"),
)
_MEASURES = _keys("token tokens tok toks len lens length lengths")
_COUNT_FILLERS = _keys(
    "n num number of count counts seq sequence request req usage actual llm vllm"
)

_KNOWN_STARTS = _keys(
    "arrived_at arrival_time arrival_timestamp start_time started_at start_timestamp received_at"
)
_KNOWN_TIMES = _keys("timestamp time datetime ts start")
_KNOWN_CREATIONS = _keys("created_at created date")
_START_WORDS = _keys("arrival arrived arrive start started begin")
_SEND_WORDS = _keys("launch launched send sent submit submitted issued received enqueued request")
_CLOCK_WORDS = _keys("time times timestamp ts at")
_TIME_FILLERS = _keys("request req unix epoch utc in wall relative offset")
_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us usec micros microseconds",
    "ns": "ns nsec nano nanos nanoseconds",
}
_UNIT_OF = {word: UNIT_SECONDS[unit] for unit, words in _UNITS.items() for word in words.split()}
_STEM_AND_UNIT = re.compile(rf"(.*?)(?:unix|epoch|utc|in)?({'|'.join(_UNIT_OF)})?")

_SETTINGS_AND_TOTALS = _keys(
    "args arguments config configuration settings options params parameters loader summary totals"
)
_STATISTIC = re.compile(r"mean|median|avg|average|std|stdev|p\d\d|percentiles|throughput")
_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Z]?[a-z]+\d*|[^\W_]+")


class TimeName(NamedTuple):
    rank: int | None
    stem: str
    """The name without its unit."""
    unit_s: float | None


def endings(name: str) -> list[str]:
    """The keys by which a column is known: `a.b_c` as `bc` and as `abc`."""
    segments = name.split(".")[-MOST_SEGMENTS:]
    return [column_key("".join(segments[at:])) for at in reversed(range(len(segments)))]


@lru_cache(maxsize=4096)
def prompt_rank(name: str) -> int | None:
    return _count_rank(name, _PROMPT)


def output_rank(name: str) -> int | None:
    return _count_rank(name, _OUTPUT)


def time_name(name: str) -> TimeName:
    """A row is often logged well after its request began, so a plain `timestamp` ranks lower."""
    name = _without_value(name)
    known = {0: _KNOWN_STARTS, 2: _KNOWN_TIMES, 4: _KNOWN_CREATIONS}
    for key in endings(name):
        match = _STEM_AND_UNIT.fullmatch(key)
        assert match
        # A plural is no unit.
        is_plural = match[2] == "s" and not re.search(r"[\W_][sS]\W*$", name)
        for rank, stems in known.items():
            if key in stems:
                return TimeName(rank, key, None)
            if match[1] in stems:
                return TimeName(rank, match[1], None if is_plural else _UNIT_OF.get(match[2]))

    words = _words(name.rpartition(".")[2])
    unit_s = _UNIT_OF.get(words[-1]) if words else None
    said = set(words[:-1] if unit_s else words)
    stem = "".join(sorted(said))
    if said & _START_WORDS and said <= _START_WORDS | _CLOCK_WORDS | _TIME_FILLERS:
        return TimeName(1, stem, unit_s)
    # `request_time` is as often a duration.
    is_moment = said & _CLOCK_WORDS and said & _SEND_WORDS and said != {"request", "time"}
    if is_moment and said <= _SEND_WORDS | _CLOCK_WORDS | _TIME_FILLERS:
        return TimeName(3, stem, unit_s)
    return TimeName(None, stem, unit_s)


def is_setting_or_total(name: str) -> bool:
    """Whether this field lies in the part of a report that describes a whole run."""
    words = _words(name)
    return "usage" not in words and not _SETTINGS_AND_TOTALS.isdisjoint(words)


def is_statistic(name: str) -> bool:
    return any(map(_STATISTIC.fullmatch, _words(name)))


def _count_rank(name: str, side: _Side) -> int | None:
    parents, _, own = (name := _without_value(name)).rpartition(".")
    if is_setting_or_total(parents):
        return None
    if column_key(own) in side.bare and parents:
        return 0 if re.search("usage|token", column_key(parents.rpartition(".")[2])) else None
    if not side.known.isdisjoint(endings(name)):
        return 0
    words = set(_words(own))
    is_length = words & side.words and words & _MEASURES
    return 1 if is_length and words <= side.words | _MEASURES | _COUNT_FILLERS else None


def _without_value(name: str) -> str:
    """Some tools write each figure as a value and a unit."""
    return name.removesuffix(".value")


def _words(name: str) -> list[str]:
    return [column_key(word) for word in _WORD.findall(name)]
