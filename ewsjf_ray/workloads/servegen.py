"""Draws requests from ServeGen's description of production traffic (Xiang et al., Alibaba).

It holds no requests, only two files for each client. `NAME-trace.csv` has the client's rate and
the law of its gaps for each ten minutes. `NAME-dataset.json` has histograms of its lengths for
each few hours.
"""

import csv
import json
import re
import zipfile
from bisect import bisect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.workloads.archives import files_in, is_tar
from ewsjf_ray.workloads.cells import MAX_TOKENS
from ewsjf_ray.workloads.tables import TraceError
from ewsjf_ray.workloads.trace import Trace, TraceRequest

WINDOW_S = 600
_FILE_NAME = re.compile(r"(.*)-(trace\.csv|dataset\.json)")
_SHARES = TypeAdapter(
    dict[
        Annotated[int, Field(ge=0, le=MAX_TOKENS)],
        Annotated[float, Field(ge=0, le=1e12)],
    ]
)


class _Window(BaseModel):
    """One client's arrivals for ten minutes."""

    start_s: Annotated[int, Field(ge=0, le=10**10)]
    rate: Annotated[float, Field(ge=1e-3, le=1e4)]
    law: Literal["Gamma", "Weibull"]
    shape: Annotated[float, Field(gt=0, le=1e6)]

    def arrivals(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Seconds into the window. The gaps are stretched to fill it, which keeps the rate."""
        requests = int(self.rate * WINDOW_S + rng.random())
        draw = rng.standard_gamma if self.law == "Gamma" else rng.weibull
        # Under a very bursty law, every gap can come out as 0, or as infinite.
        gaps = np.clip(draw(self.shape, requests), 1e-100, 1e100)
        return (np.cumsum(gaps / gaps.sum()) + rng.random()) % 1 * WINDOW_S


class _Histogram(NamedTuple):
    lengths: NDArray[np.int64]
    shares: NDArray[np.float64]

    def draw(self, rng: np.random.Generator, size: int) -> list[int]:
        return list(np.maximum(rng.choice(self.lengths, size, p=self.shares), 1).tolist())


class _Lengths(NamedTuple):
    """One client's lengths, from a time on."""

    start_s: int
    prompts: _Histogram
    outputs: _Histogram


@dataclass(frozen=True, slots=True)
class Traffic:
    windows: list[list[tuple[_Window, _Lengths]]]
    """In order of time, each with its active clients. Windows without traffic are left out."""
    clients: int

    def draw(self, requests: int, seed: int) -> Trace:
        """Requests at the recorded rates, from a busy moment that the seed picks.

        After the last window, the first comes again with new draws.
        """
        rng = np.random.default_rng(seed)
        rates = np.array([sum(window.rate for window, _ in active) for active in self.windows])
        first_window = int(rng.choice(len(rates), p=rates / rates.sum()))
        rows = list(islice(self._from(first_window, rng), requests))
        start = rows[0].arrived_at
        return Trace([row._replace(arrived_at=row.arrived_at - start) for row in rows])

    def _from(self, first_window: int, rng: np.random.Generator) -> Iterator[TraceRequest]:
        for passed in count():
            rows: list[TraceRequest] = []
            for window, lengths in self.windows[(first_window + passed) % len(self.windows)]:
                times = (passed * WINDOW_S + window.arrivals(rng)).tolist()
                prompts = lengths.prompts.draw(rng, len(times))
                outputs = lengths.outputs.draw(rng, len(times))
                rows += map(TraceRequest, times, prompts, outputs)
            yield from sorted(rows, key=lambda row: row.arrived_at)


def holds_traffic(path: Path) -> bool:
    """Whether this is a folder or an archive whose first data file is named as ServeGen's are."""
    if path.is_dir() or (path.is_file() and (is_tar(path) or zipfile.is_zipfile(path))):
        with suppress(TraceError):
            for name, _ in files_in(path, lambda name: name.endswith((".csv", ".json"))):
                return bool(_FILE_NAME.fullmatch(name))
    return False


def read_traffic(path: Path) -> Traffic:
    """Reads a folder or an archive. A TraceError gives the path and the cause."""
    try:
        return _traffic_of(dict(files_in(path, _FILE_NAME.fullmatch)))
    except TraceError as error:
        raise TraceError(f"{path}: {error}") from None


def _traffic_of(files: dict[str, bytes]) -> Traffic:
    clients = sorted({name.rpartition("-")[0] for name in files})
    active_at: dict[int, list[tuple[_Window, _Lengths]]] = {}
    for client in clients:
        trace, dataset = f"{client}-trace.csv", f"{client}-dataset.json"
        if missing := {trace, dataset} - files.keys():
            raise TraceError(f"{missing.pop()} is missing: each client has a trace and a dataset")
        periods = _periods(dataset, files[dataset])
        for window in _windows(trace, files[trace]):
            if not periods:
                raise TraceError(f"{dataset} has no lengths, though {trace} has requests")
            period = max(bisect(periods, window.start_s, key=lambda each: each.start_s) - 1, 0)
            active_at.setdefault(window.start_s, []).append((window, periods[period]))
    if not active_at:
        raise TraceError("no client has a rate above 0")
    return Traffic([active_at[start] for start in sorted(active_at)], len(clients))


def _windows(name: str, data: bytes) -> Iterator[_Window]:
    """The rows that have traffic. The columns are start, rate, cv, law, shape and scale."""
    for line, text in enumerate(data.decode("utf-8-sig", "replace").splitlines(), 1):
        try:
            if not any(cells := [cell.strip() for cell in next(csv.reader([text]), [])]):
                continue
            start_s, rate, _, law, shape, _ = cells
            if float(rate) != 0:
                fields = {"start_s": start_s, "rate": rate, "law": law, "shape": shape}
                yield _Window.model_validate(fields)
        except ValidationError as error:
            raise TraceError(f"{name}, line {line}: {describe(error)}") from None
        except (ValueError, csv.Error):
            columns = "start, rate, cv, law, shape and scale, with commas between them"
            raise TraceError(f"{name}, line {line}: a row must hold {columns}") from None


def _periods(name: str, data: bytes) -> list[_Lengths]:
    """The periods in which the client has lengths, in order of time."""
    periods = []
    try:
        for start_s, histograms in json.loads(data).items():
            prompts = _histogram(histograms["input_tokens"])
            outputs = _histogram(histograms["output_tokens"])
            if prompts and outputs:
                periods.append(_Lengths(int(start_s), prompts, outputs))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        form = '{"0": {"input_tokens": "{length: share, ...}", "output_tokens": "{...}"}}'
        raise TraceError(f"{name} is not of the form {form}") from None
    return sorted(periods, key=lambda each: each.start_s)


def _histogram(text: str) -> _Histogram | None:
    """Reads a dict as Python prints it. None if it is empty."""
    entries = filter(str.strip, text.strip().strip("{}").split(","))
    pairs = (entry.split(":") for entry in entries)
    share_of = _SHARES.validate_python({length.strip(): share.strip() for length, share in pairs})
    shares = np.array(list(share_of.values()))
    return _Histogram(np.array(list(share_of)), shares / shares.sum()) if shares.any() else None
