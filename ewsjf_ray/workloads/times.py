"""Arrival times in seconds, from dates, from numbers in any usual unit, or from several columns."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ewsjf_ray.workloads.cells import Column, read_dates, read_numbers
from ewsjf_ray.workloads.hints import UNIT_SECONDS, Hints
from ewsjf_ray.workloads.layouts import Layout
from ewsjf_ray.workloads.names import column_key
from ewsjf_ray.workloads.tables import TraceError, quoted

SECONDS_A_DAY = 86_400
_EPOCH_UNITS = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3), (1e9, 1.0))
_RECENT_UNIX_S = (1.4e9, 2.2e9)
_SPREADSHEET_DAYS = (36_526, 73_051)
"""The years 2000 to 2100."""
_UNIT_NAMES = {seconds: name for name, seconds in UNIT_SECONDS.items()}
ENOUGH_ROWS = 20
LIKELY_GAPS_S = (1e-3, 20.0)
"""Between two requests, on average, in a log that is worth replaying."""


class Times(NamedTuple):
    seconds: Column
    """From any origin. NaN where a cell cannot be read."""
    form: str
    doubt: str | None = None


def read_times(
    cells: Mapping[str, Sequence[str]],
    lines: Sequence[int],
    separator: str,
    layout: Layout,
    hints: Hints,
) -> Times:
    columns = [cells[part.column] for part in layout.time]
    if len(columns) == 6:
        dates = [
            "{}-{:0>2}-{:0>2} {:0>2}:{:0>2}:{}".format(*row) for row in zip(*columns, strict=True)
        ]
        return Times(
            read_dates([re.sub(r":(\d\b)", r":0\1", date) for date in dates], lines), "dates"
        )
    if 2 * sum(":" in cell for cell in columns[-1]) > len(lines):
        return Times(read_dates(list(map(" ".join, zip(*columns, strict=True))), lines), "dates")
    first, *fractions = (read_numbers(column, lines, separator) for column in columns)
    if np.isnan(first).all():
        return Times(read_dates(columns[0], lines), "dates")
    for index in np.flatnonzero(first >= 1e9).tolist():
        if "E" in (cell := columns[0][index]) and re.fullmatch(r"\d[.,]\d{1,7}E\+\d+", cell):
            raise TraceError(
                f"line {lines[index]}: a spreadsheet has rounded the time to {quoted(cell)}; "
                "format the column as a number and save it again"
            )
    times = _in_seconds(first, layout, hints)
    for part, fraction in zip(layout.time[1:], fractions, strict=True):
        if not part.unit_s:
            raise TraceError(f"the name of {quoted(part.column)} must end in its unit, such as _ms")
        times = times._replace(seconds=times.seconds + part.unit_s * fraction)
    return times


def _in_seconds(numbers: Column, layout: Layout, hints: Hints) -> Times:
    if hints.time_unit:
        return Times(numbers * UNIT_SECONDS[hints.time_unit], f"in {hints.time_unit}")
    known = numbers[np.isfinite(numbers)]
    typical = np.median(known)
    epoch_unit = next((unit for floor, unit in _EPOCH_UNITS if typical >= floor), None)
    stated = layout.time[0].unit_s or layout.customary_unit_s
    # A clock that counts from boot reaches any size, so a unit in the name yields only to a date.
    is_recent = epoch_unit and _RECENT_UNIX_S[0] < typical * epoch_unit < _RECENT_UNIX_S[1]
    if layout.time[0].unit_s not in (None, epoch_unit) and not is_recent:
        epoch_unit = None
    # A long trace in milliseconds from its own start also passes 1e9.
    if epoch_unit and known.min() > typical / 2:
        return Times(numbers * epoch_unit, f"Unix time in {_UNIT_NAMES[epoch_unit]}")
    if stated:
        return Times(numbers * stated, f"in {_UNIT_NAMES[stated]}")
    prompt = column_key(layout.prompt)
    if prompt == "contexttokens" and _SPREADSHEET_DAYS[0] <= known.min() < _SPREADSHEET_DAYS[1]:
        # Azure's times are dates, which a spreadsheet turns into days.
        return Times(numbers * SECONDS_A_DAY, "a spreadsheet's days")

    is_whole = not (known % 1).any()
    # Mooncake's are whole milliseconds.
    is_mooncake = prompt == "inputlength" and column_key(layout.time[0].column) == "timestamp"
    unit = 1e-3 if is_whole and is_mooncake else 1.0
    gap = float(np.ptp(known)) / max(len(known) - 1, 1)
    if len(known) < ENOUGH_ROWS or not gap:
        return Times(numbers * unit, f"in {_UNIT_NAMES[unit]}")
    is_likely = LIKELY_GAPS_S[0] <= gap * unit <= LIKELY_GAPS_S[1]
    if is_likely and (is_mooncake or not is_whole):
        return Times(numbers * unit, f"in {_UNIT_NAMES[unit]}")
    # Whole numbers that are all minutes would hardly be milliseconds.
    if not is_likely and (is_mooncake or (is_whole and (known % 60).any())):
        unit = next((each for each in _UNIT_NAMES if gap * each <= LIKELY_GAPS_S[1]), 1e-9)
    doubt = (
        f"The unit of {quoted(layout.time[0].column)} is in doubt. Taken as {_UNIT_NAMES[unit]}, "
        f"it gives {1 / (gap * unit):.3g} requests a second. If not, give --time-unit."
    )
    return Times(numbers * unit, f"in {_UNIT_NAMES[unit]}", doubt)
