"""Refine-and-Prune, stage by stage."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.learning.partition import Histogram, k_means, prune, refine, refine_and_prune
from ewsjf_ray.scheduling.policy import Partitioning


def test_stage_1_finds_three_regimes():
    histogram = Histogram([10, 20, 30, 1000, 1010, 4000, 4100])
    assert k_means(histogram.lengths, histogram.counts, 3) == [(0, 3), (3, 5), (5, 7)]


@pytest.mark.parametrize(("ratio", "expected"), [(2.9, [(0, 4), (4, 6)]), (3, [(0, 6)])])
def test_stage_2_splits_where_eq_2_holds(ratio, expected):
    # Gaps of 10, 10, 10, 60 and 10 have a mean of 20.
    lengths = np.array([0, 10, 20, 30, 90, 100])
    assert refine(lengths, lengths, [(0, 6)], ratio) == expected


def test_stage_2_recurses_but_not_into_narrow_clusters():
    lengths = np.array([0, 1, 2, 12, 100, 101, 102, 5000])
    assert refine(lengths, lengths, [(0, 8)], 2) == [(0, 4), (4, 7), (7, 8)]


def test_duplicates_do_not_make_every_gap_significant():
    lengths = np.repeat(np.arange(100, 1000, 10), 500)
    assert len(refine_and_prune(lengths, Partitioning(scale="linear"))) == 3


def test_stage_3_merges_the_pair_of_lowest_utility():
    histogram = Histogram([100] * 6 + [109] * 4 + [200] * 2 + [1000])
    clusters = [(0, 2), (2, 3), (3, 4)]
    # Densities are 10/10, 2/1 and 1/1; means are 103.6, 200 and 1000.
    assert histogram.utility(*clusters[:2]) == pytest.approx(3 / 96.4)
    assert histogram.utility(*clusters[1:]) == pytest.approx(3 / 800)
    assert prune(clusters, histogram.utility, 2) == [(0, 2), (2, 4)]


def shares(lengths, **rules):
    spans = refine_and_prune(lengths, Partitioning(**rules))
    return np.array([((s.min_len <= lengths) & (lengths < s.max_len)).mean() for s in spans])


def test_smooth_heavy_tailed_lengths_get_queues_that_share_the_traffic():
    lengths = np.random.default_rng(0).lognormal(6, 1.3, 8000).astype(int) + 1
    assert shares(lengths).max() <= 0.12
    assert (shares(lengths) < 0.005).sum() <= 4
    assert shares(lengths, scale="linear").max() > 0.5


def test_traffic_16_times_longer_gets_the_same_queues():
    lengths = np.random.default_rng(0).lognormal(8, 1, 4000).astype(int) + 100
    assert shares(16 * lengths).max() == pytest.approx(shares(lengths).max(), abs=0.03)
    assert len(shares(16 * lengths)) == pytest.approx(len(shares(lengths)), abs=2)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    lengths=st.lists(st.integers(0, 200_000), max_size=300),
    rules=st.builds(
        Partitioning,
        scale=st.sampled_from(["log", "linear"]),
        split_ratio=st.floats(1.01, 10),
        max_queues=st.integers(1, 40),
    ),
)
def test_queues_cover_every_length_once_within_the_budget(lengths, rules):
    spans = refine_and_prune(lengths, rules)
    assert len(spans) <= rules.max_queues
    assert all(a.max_len <= b.min_len for a, b in pairwise(spans))
    members = [[n for n in lengths if span.min_len <= n < span.max_len] for span in spans]
    assert sum(map(len, members)) == len(lengths)
    assert [span.mean_length for span in spans] == pytest.approx([np.mean(m) for m in members])
