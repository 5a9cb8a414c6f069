"""Chooses the columns of a log that hold the lengths, the times and the rest."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.workloads.hints import Hints
from ewsjf_ray.workloads.names import (
    TimeName,
    column_key,
    endings,
    output_rank,
    prompt_rank,
    time_name,
)
from ewsjf_ray.workloads.tables import TraceError, listed

CLASSES = {each.name.lower(): each for each in Priority}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


class TimePart(NamedTuple):
    column: str
    unit_s: float | None = None
    """The unit in its name, if it has one."""


@dataclass(frozen=True, slots=True)
class Layout:
    """The columns that we read, by their own names."""

    prompt: str
    output: str | None
    time: tuple[TimePart, ...]
    """Mostly one. Else a date and a clock, seconds and a fraction, or a calendar's six parts."""
    blocks: str | None
    tenant: str | None = None
    priority: str | None = None

    @property
    def roles(self) -> dict[str, str]:
        """The columns of numbers that are present, each with its name in messages."""
        roles = {part.column: "arrival time" for part in self.time} | {self.prompt: "prompt length"}
        return roles | ({self.output: "output length"} if self.output else {})

    @property
    def customary_unit_s(self) -> float | None:
        """The unit of time in the public trace that has these names, if there is one."""
        time, prompt = column_key(self.time[0].column), column_key(self.prompt)
        return 1.0 if time == "arrivedat" or prompt == "requesttokens" else None


def prompt_test(hints: Hints) -> Callable[[str], bool]:
    """Says whether a column of some name holds prompt lengths."""
    if not hints.prompt:
        return lambda name: prompt_rank(name) is not None
    wanted = column_key(hints.prompt)
    return lru_cache(maxsize=4096)(lambda name: wanted in endings(name))


@dataclass(frozen=True, slots=True)
class ColumnChooser:
    names: Sequence[str]
    first_values: Mapping[str, object]
    """The first value of each column that is not empty."""
    line: int
    """Where the names stand, for messages."""

    def layout(self, hints: Hints) -> Layout:
        prompt = self._length("prompt length", "--prompt-column", hints.prompt, prompt_rank)
        if prompt is None:
            raise TraceError(
                "no column is named like one request's prompt length, such as prompt_tokens. "
                f"It has: {listed(self.names)}. Name one with --prompt-column"
            )
        blocks = [name for name in self.names if endings(name)[0] in ("blocks", "hashids")]
        classes = (
            name
            for name in self._called("class", "priority", "priorityclass")
            if class_named(self.first_values.get(name)) is not None
        )
        return Layout(
            prompt=prompt,
            output=self._length("output length", "--output-column", hints.output, output_rank),
            time=self._time(hints),
            blocks=self._only("prefix blocks", "one name", blocks),
            tenant=next(iter(self._called("tenant", "tenantid")), None),
            priority=next(classes, None),
        )

    def _called(self, *keys: str) -> list[str]:
        return [name for name in self.names if column_key(name) in keys]

    def _only(self, role: str, option: str, found: Sequence[str]) -> str | None:
        """The one of these that holds `role`. A nested field yields to a plainer one."""
        plain = [name for name in found if "." not in name]
        if len(plain) > 1:
            raise TraceError(
                f"line {self.line}: more than one column could hold the {role} ({listed(plain)}); "
                f"name one with {option}"
            )
        return min(found, key=lambda name: (name.count("."), len(name)), default=None)

    def _named_by(self, option: str, wanted: str) -> str:
        found = [name for name in self.names if column_key(wanted) in endings(name)]
        if not found:
            message = f"{option}: no column is named {wanted!r}. It has: {listed(self.names)}"
            raise TraceError(message)
        return wanted if wanted in found else min(found, key=len)

    def _length(
        self, role: str, option: str, hint: str | None, rank_of: Callable[[str], int | None]
    ) -> str | None:
        if hint:
            return self._named_by(option, hint)
        return self._only(role, option, _best({name: rank_of(name) for name in self.names}))

    def _time(self, hints: Hints) -> tuple[TimePart, ...]:
        if hints.time:
            named = [self._named_by("--time-column", name) for name in hints.time]
            return tuple(TimePart(name, time_name(name).unit_s) for name in named)
        read = {name: time_name(name) for name in self.names if name in self.first_values}
        found = _best({name: each.rank for name, each in read.items()})
        found.sort(key=lambda name: -(read[name].unit_s or 1))
        if len(found) == 2 and self._are_whole_and_fraction(found[0], found[1], read):
            return tuple(TimePart(name, read[name].unit_s) for name in found)
        if name := self._only("arrival time", "--time-column", found):
            is_clock = re.match(r"\d\d?:\d\d", str(self.first_values[name]))
            dates = (self._called("date") or self._called("day")) if is_clock else []
            return (*map(TimePart, dates[:1]), TimePart(name, read[name].unit_s))
        calendar = [name for key in _CALENDAR for name in self._called(key)[:1]]
        return tuple(map(TimePart, calendar)) if len(calendar) == len(_CALENDAR) else ()

    def _are_whole_and_fraction(
        self, whole: str, fraction: str, read: Mapping[str, TimeName]
    ) -> bool:
        """As `start.seconds` and `start.nanos` are. One time given twice, in two units, is not."""
        unit_s, value = read[fraction].unit_s, str(self.first_values[fraction])
        if read[whole].stem != read[fraction].stem or (read[whole].unit_s or 1) != 1 or not unit_s:
            return False
        is_from_epoch = bool(re.fullmatch(r"\d{10}", str(self.first_values[whole])))
        return is_from_epoch and value.isdecimal() and len(value) < 20 and int(value) * unit_s < 1


def class_named(cell: object) -> Priority | None:
    return CLASSES.get(str(cell).lower())


def _best(ranks: Mapping[str, int | None]) -> list[str]:
    """The names that share the lowest rank."""
    lowest = min((rank for rank in ranks.values() if rank is not None), default=-1)
    return [name for name, rank in ranks.items() if rank == lowest]
