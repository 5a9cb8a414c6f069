"""Refine-and-Prune: from a sample of prompt lengths to queues, in O(N log N)."""

from collections.abc import Sequence
from heapq import heapify, heappop, heappush
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from ewsjf_ray.scheduling.policy import Partitioning
from ewsjf_ray.scheduling.queues import Span

COARSE_CLUSTERS = 3
MIN_WIDTH = 16
EPSILON = 1e-6

Cluster = tuple[int, int]
"""A run of the distinct lengths, as a start and a stop index."""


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


def refine_and_prune(lengths: ArrayLike, rules: Partitioning) -> list[Span]:
    histogram = Histogram(lengths)
    if not len(histogram.lengths):
        return []
    clusters = k_means(histogram, COARSE_CLUSTERS)
    clusters = refine(histogram.lengths, clusters, rules.split_ratio)
    clusters = prune(histogram, clusters, rules.max_queues)
    return [histogram.span(cluster) for cluster in clusters]


def k_means(histogram: Histogram, k: int) -> list[Cluster]:
    """Stage 1. In one dimension, clusters are runs."""
    distinct = len(histogram.lengths)
    model = KMeans(min(k, distinct), n_init=1, random_state=0)
    # One thread: this runs beside the Router's event loop.
    with threadpool_limits(1):
        labels = model.fit_predict(
            histogram.lengths.reshape(-1, 1).astype(float), sample_weight=histogram.counts
        )
    return list(pairwise([0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), distinct]))


def refine(
    lengths: NDArray[np.int64], clusters: Sequence[Cluster], split_ratio: float
) -> list[Cluster]:
    """Stage 2: splits at every gap that meets Eq. 2, then looks into each part."""
    refined, pending = [], list(clusters)
    while pending:
        start, stop = pending.pop()
        cuts = []
        if lengths[stop - 1] - lengths[start] >= MIN_WIDTH:
            gaps = np.diff(lengths[start:stop])
            cuts = (np.flatnonzero(gaps > split_ratio * gaps.mean()) + start + 1).tolist()
        if cuts:
            pending.extend(pairwise([start, *cuts, stop]))
        else:
            refined.append((start, stop))
    return sorted(refined)


def prune(histogram: Histogram, clusters: Sequence[Cluster], max_queues: int) -> list[Cluster]:
    """Stage 3: merges the neighbours of lowest utility until the budget is met."""
    stop_of = dict(clusters)
    start_of = {stop: start for start, stop in clusters}
    pairs = [(histogram.utility(a, b), a, b) for a, b in pairwise(clusters)]
    heapify(pairs)
    while len(stop_of) > max_queues:
        _, (start, middle), (_, stop) = heappop(pairs)
        if stop_of.get(start) != middle or stop_of.get(middle) != stop:
            continue  # One of the two has been merged since.
        del stop_of[middle], start_of[middle]
        stop_of[start], start_of[stop] = stop, start
        merged = (start, stop)
        if start in start_of:
            before = (start_of[start], start)
            heappush(pairs, (histogram.utility(before, merged), before, merged))
        if stop in stop_of:
            after = (stop, stop_of[stop])
            heappush(pairs, (histogram.utility(merged, after), merged, after))
    return sorted(stop_of.items())
