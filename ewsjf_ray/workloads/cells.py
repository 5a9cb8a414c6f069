"""Numbers and times as people spell them.

A cell such as `1.234` or `01/02/2024` has two readings, so a column is read whole: the spelling
that explains the most cells wins, and a tie that changes the values is an error.
"""

import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import numpy as np
from dateutil import parser as date_parser
from numpy.typing import NDArray

from ewsjf_ray.workloads.tables import TraceError, quoted

MAX_TOKENS = 10**9

Column = NDArray[np.float64]
"""NaN where a cell cannot be read."""
Spelling = Callable[[str], float]

_NUMBERS = {
    mark: re.compile(
        rf"\+?(?:\d+|[1-9]\d{{0,2}}(?:[{group}'\u2019\s]\d{{2,3}})*[{group}'\u2019\s]\d{{3}})?"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_DATE_WITH_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b,?(.*)")
_CLOCK = re.compile(r"\d:\d\d")
_MINUTES_AND_SECONDS = re.compile(r"\d\d?:\d\d(?:[.,]\d+)?")


def read_counts(cells: Sequence[str], lines: Sequence[int], separator: str) -> Column:
    if all(cell.isascii() and cell.isdecimal() and len(cell) < 10 for cell in cells):
        return np.array(cells, np.float64)
    return _read(cells, lines, _number_spellings(_count), separator == ",")


def read_numbers(cells: Sequence[str], lines: Sequence[int], separator: str) -> Column:
    return _read(cells, lines, _number_spellings(_number), separator == ",")


def read_dates(cells: Sequence[str], lines: Sequence[int]) -> Column:
    """Each date in seconds, from any origin."""
    for cell, line in zip(cells, lines, strict=True):
        if _MINUTES_AND_SECONDS.fullmatch(cell):
            raise TraceError(
                f"line {line}: {quoted(cell)} has no date or hour, as when a spreadsheet shortens "
                "a time; format the column as yyyy-mm-dd hh:mm:ss.000 and save it again"
            )
    spellings = {"day first": partial(_date, day_first=True)}
    if any(_DATE_WITH_YEAR_LAST.match(cell) for cell in cells):
        spellings["month first"] = partial(_date, day_first=False)
    # Only the gaps between arrivals matter, so a trace within one day reads the same either way.
    return _read(cells, lines, spellings, relative=True, fix="write dates as yyyy-mm-dd")


def _read(
    cells: Sequence[str],
    lines: Sequence[int],
    spellings: Mapping[str, Spelling],
    first_wins_ties: bool = False,
    relative: bool = False,
    fix: str = "save the file without thousands separators, and with commas between cells",
) -> Column:
    readings: dict[str, Column] = {}
    for name, spelling in spellings.items():
        values = np.array([_attempt(spelling, cell) for cell in cells], np.float64)
        known = values[np.isfinite(values)]
        readings[name] = values - known[0] if relative and len(known) else values
        if first_wins_ties and len(known) == len(cells):
            return readings[name]
    failures = {name: int(np.isnan(values).sum()) for name, values in readings.items()}
    best, *rivals = sorted(readings, key=failures.__getitem__)
    for rival in rivals:
        differs = ~np.isclose(readings[best], readings[rival], rtol=0, atol=1e-6, equal_nan=True)
        if failures[rival] == failures[best] and differs.any() and not first_wins_ties:
            index = int(differs.argmax())
            raise TraceError(
                f"line {lines[index]}: {quoted(cells[index])} is ambiguous, as the column can be "
                f"read {best} or {rival}; {fix}"
            )
    return readings[best]


def _attempt(spelling: Spelling, cell: str) -> float:
    try:
        # A spreadsheet keeps a number as text by writing '123 or ="123".
        return spelling(unicodedata.normalize("NFKC", cell).lstrip("'=").strip('"'))
    except (ValueError, ArithmeticError):
        return np.nan


def _number_spellings(read: Callable[..., float]) -> dict[str, Spelling]:
    return {
        "with a decimal point": partial(read, mark="."),
        "with a decimal comma": partial(read, mark=","),
    }


def _number(cell: str, mark: str) -> float:
    if not cell.isdecimal():
        if not _NUMBERS[mark].fullmatch(cell):
            raise ValueError(cell)
        cell = re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(mark, ".")
    if (number := float(cell)) > 1e20:
        raise ValueError(cell)
    return number


def _count(cell: str, mark: str) -> float:
    number = _number(cell, mark)
    if not number.is_integer() or number > MAX_TOKENS:
        raise ValueError(cell)
    return number


def _date(cell: str, day_first: bool) -> float:
    """The date in Unix seconds. A time with no zone is taken as UTC."""
    if match := _DATE_WITH_YEAR_LAST.fullmatch(cell):
        one, mark, other, year, clock = match.groups()
        day, month = (one, other) if day_first or mark == "." else (other, one)
        cell = f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}"
        datetime.fromisoformat(cell)  # dateutil would swap an impossible month with its day.
        cell += clock
    moment = None
    with suppress(ValueError):
        moment = datetime.fromisoformat(cell)
    if moment is None:
        if not _CLOCK.search(cell):
            raise ValueError(cell)
        with warnings.catch_warnings(action="ignore"):
            moment = date_parser.parse(cell, default=datetime(2000, 1, 1))
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
