"""Refine-and-Prune: from a sample of prompt lengths to queues, in O(N log N).

As published it works on lengths, and Eq. 3 merges the pair of lowest utility. On smooth, heavy-
tailed traffic that leaves most requests in one queue and spends the rest on outliers. So by
default it works on log lengths, also splits what is wide and heavy, and merges by Ward's rule.
"""

from collections.abc import Callable, Sequence
from heapq import heapify, heappop, heappush
from itertools import pairwise
from math import log
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Partitioning

COARSE_CLUSTERS = 3
MIN_WIDTH = 16
EPSILON = 1e-6
WIDEST = ((0.12, 1.05), (0.02, 1.7), (0.0, 3.0))
"""With over this part of the requests, a queue's longest length is at most so many times its
shortest. Within a queue the order is FCFS, so the more it holds, the narrower it must be."""
FEWEST_REQUESTS = 128
"""Shares are of at least this many, so that a handful of requests is never heavy."""

Cluster = tuple[int, int]
"""A run of the distinct lengths, as a start and a stop index."""
Positions = NDArray[Any]
"""The distinct lengths, on the scale in use."""


class Histogram:
    """The distinct lengths in order, with running sums that describe any cluster in O(1).

    Gaps are taken between distinct lengths: with duplicates the mean gap is near zero, and
    everything would split.
    """

    def __init__(self, lengths: ArrayLike) -> None:
        self.lengths, self.counts = np.unique(np.asarray(lengths, np.int64), return_counts=True)
        self._requests = [0, *np.cumsum(self.counts).tolist()]
        self._tokens = [0, *np.cumsum(self.counts * self.lengths).tolist()]
        self._lengths = self.lengths.tolist()

    def requests(self, cluster: Cluster) -> int:
        return self._requests[cluster[1]] - self._requests[cluster[0]]

    def span(self, cluster: Cluster) -> Span:
        start, stop = cluster
        mean = (self._tokens[stop] - self._tokens[start]) / self.requests(cluster)
        return Span(self._lengths[start], self._lengths[stop - 1] + 1, mean)

    def utility(self, left: Cluster, right: Cluster) -> float:
        """Eq. 3. Density is requests for each token of a queue's width."""
        a, b = self.span(left), self.span(right)
        rho_a = self.requests(left) / (a.max_len - a.min_len)
        rho_b = self.requests(right) / (b.max_len - b.min_len)
        return (rho_a + rho_b) / (abs(b.mean_length - a.mean_length) + EPSILON)

    def added_variance(self, left: Cluster, right: Cluster) -> float:
        """Ward's criterion: what merging adds to the squared error in log length."""
        a, b = self.requests(left), self.requests(right)
        distance = log((self.span(right).mean_length + 1) / (self.span(left).mean_length + 1))
        return a * b / (a + b) * distance**2

    def is_too_wide(self, cluster: Cluster) -> bool:
        share = self.requests(cluster) / max(self._requests[-1], FEWEST_REQUESTS)
        ratio = (self._lengths[cluster[1] - 1] + 1) / (self._lengths[cluster[0]] + 1)
        return any(share > heavy and ratio > widest for heavy, widest in WIDEST)


def refine_and_prune(lengths: ArrayLike, rules: Partitioning) -> list[Span]:
    histogram = Histogram(lengths)
    if not len(histogram.lengths):
        return []
    positions = np.log1p(histogram.lengths) if rules.scale == "log" else histogram.lengths
    clusters = k_means(positions, histogram.counts, COARSE_CLUSTERS)
    clusters = refine(histogram.lengths, positions, clusters, rules.split_ratio)
    if rules.scale == "log":
        clusters = halve(histogram, positions, clusters)
        clusters = prune(clusters, histogram.added_variance, 1, unless=histogram.is_too_wide)
        clusters = prune(clusters, histogram.added_variance, rules.max_queues)
    else:
        clusters = prune(clusters, histogram.utility, rules.max_queues)
    return [histogram.span(cluster) for cluster in clusters]


def k_means(positions: Positions, counts: NDArray[np.intp], k: int) -> list[Cluster]:
    """Stage 1. In one dimension, clusters are runs."""
    distinct = len(positions)
    model = KMeans(min(k, distinct), n_init=1, random_state=0)
    # One thread: this may share its cores with a Router.
    with threadpool_limits(1):
        labels = model.fit_predict(positions.reshape(-1, 1).astype(float), sample_weight=counts)
    return list(pairwise([0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), distinct]))


def refine(
    lengths: NDArray[np.int64],
    positions: Positions,
    clusters: Sequence[Cluster],
    split_ratio: float,
) -> list[Cluster]:
    """Stage 2: splits at every gap that meets Eq. 2, then looks into each part."""
    refined, pending = [], list(clusters)
    while pending:
        start, stop = pending.pop()
        cuts = []
        if lengths[stop - 1] - lengths[start] >= MIN_WIDTH:
            gaps = np.diff(positions[start:stop])
            cuts = (np.flatnonzero(gaps > split_ratio * gaps.mean()) + start + 1).tolist()
        if cuts:
            pending.extend(pairwise([start, *cuts, stop]))
        else:
            refined.append((start, stop))
    return sorted(refined)


def halve(histogram: Histogram, positions: Positions, clusters: Sequence[Cluster]) -> list[Cluster]:
    """Splits what is too wide though it has no gap."""
    halved, pending = [], list(clusters)
    while pending:
        start, stop = cluster = pending.pop()
        if histogram.is_too_wide(cluster):
            middle = int(np.searchsorted(positions, (positions[start] + positions[stop - 1]) / 2))
            pending += [(start, middle), (middle, stop)]
        else:
            halved.append(cluster)
    return sorted(halved)


def prune(
    clusters: Sequence[Cluster],
    utility: Callable[[Cluster, Cluster], float],
    max_queues: int,
    unless: Callable[[Cluster], bool] = lambda merged: False,
) -> list[Cluster]:
    """Stage 3: merges the neighbours of lowest utility until the budget is met."""
    stop_of = dict(clusters)
    start_of = {stop: start for start, stop in clusters}
    pairs = [(utility(a, b), a, b) for a, b in pairwise(clusters)]
    heapify(pairs)
    while pairs and len(stop_of) > max_queues:
        _, (start, middle), (_, stop) = heappop(pairs)
        if stop_of.get(start) != middle or stop_of.get(middle) != stop:
            continue  # One of the two has been merged since.
        if unless((start, stop)):
            continue
        del stop_of[middle], start_of[middle]
        stop_of[start], start_of[stop] = stop, start
        merged = (start, stop)
        if start in start_of:
            before = (start_of[start], start)
            heappush(pairs, (utility(before, merged), before, merged))
        if stop in stop_of:
            after = (stop, stop_of[stop])
            heappush(pairs, (utility(merged, after), merged, after))
    return sorted(stop_of.items())
