"""A measured figure beside the simulator's."""

from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple


class Comparison(NamedTuple):
    series: str
    run: str
    figure: str
    measured: float
    predicted: float

    @property
    def error(self) -> float:
        return self.predicted / self.measured - 1


def mean_error(comparisons: Iterable[Comparison]) -> float:
    return fmean(abs(comparison.error) for comparison in comparisons)
