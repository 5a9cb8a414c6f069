"""The paper's evaluation, simulated: `python -m benchmarks.paper`."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from sklearn.cluster import DBSCAN

from benchmarks.cells import FOUR_A100S, SEEDS, SHIPPED_FLAGS, figures, run
from benchmarks.output import IMAGES, heading, row
from ewsjf_ray.learning.partition import Histogram, k_means, refine_and_prune
from ewsjf_ray.learning.timings import SHORT_TOKENS
from ewsjf_ray.loadgen.comparison import OPEN_LOOP, cell
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Partitioning, Policy, Weight, Weights
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.rivals import OURS, stock
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.transforms import clip

RATES = (10, 40, 100, 500)
SIZES = (5000,)
PAPERS_NODE = Setup(PROFILES["llama2-13b-a100-tp4"], 1, SHIPPED_FLAGS)
AS_PUBLISHED = replace(FOUR_A100S, ordering="paper", flags=Flags())
"""Eq. 1 alone, with no harm, guard or threshold to hide what the queues do."""
REQUESTS = 3000
OVERLOAD = 38
"""Requests a second: a tenth more than four engines finish."""


def sizes_and_rates() -> None:
    """One seed: these runs are long enough."""
    heading("Tokens/s over FCFS's, and short mean TTFT under it", "requests", *RATES)
    for requests in SIZES:
        cells = []
        for rate in RATES:
            trace = clip(mixed(requests, rate), PAPERS_NODE.profile.max_model_len).trace
            (ours,), (fcfs,) = (run([trace], s) for s in (PAPERS_NODE, stock(PAPERS_NODE)))
            gain = ours.output_tokens_per_s / fcfs.output_tokens_per_s - 1
            cells.append(f"{gain:+.1%}, {fcfs.short_ttft.mean / ours.short_ttft.mean:,.1f}x")
        row(f"{requests:,}", *cells)


def compare(title: str, rate: float, setups: dict[str, Setup]) -> None:
    traces = [mixed(REQUESTS, rate, seed) for seed in SEEDS]
    heading(f"{title}, {rate} requests/s", "", *OPEN_LOOP)
    for name, setup in setups.items():
        row(name, *map(cell, figures(run(traces, setup)).values()))


def by_k_means(k: int):
    def partition(lengths, _rules):
        histogram = Histogram(lengths)
        return [
            histogram.span(cluster) for cluster in k_means(histogram.lengths, histogram.counts, k)
        ]

    return partition


def by_dbscan(lengths, _rules):
    histogram = Histogram(lengths)
    points = histogram.lengths.reshape(-1, 1)
    labels = DBSCAN(eps=16, min_samples=5).fit_predict(points, sample_weight=histogram.counts)
    cuts = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [histogram.span(each) for each in pairwise(cuts) if labels[each[0]] >= 0]


def static(_lengths, _rules):
    return [Span(a, b, (a + b) / 2) for a, b in pairwise((0, 512, 2048, 8192))]


def partitions() -> None:
    methods = {f"k-means, {k}": by_k_means(k) for k in (1, 5, 10, 30)}
    methods |= {"static, 3": static, "DBSCAN": by_dbscan}
    setups = {name: replace(AS_PUBLISHED, partition=method) for name, method in methods.items()}
    for budget in (5, 10, 32):
        rules = Partitioning(max_queues=budget)
        policy = AS_PUBLISHED.policy.model_copy(update={"partitioning": rules})
        setup = replace(AS_PUBLISHED, policy=policy, partition=refine_and_prune)
        setups[f"Refine-and-Prune, {budget}"] = setup
    setups["ours, on log lengths"] = replace(
        AS_PUBLISHED, partition=lambda lengths, _: refine_and_prune(lengths, Partitioning())
    )
    compare("Partitions", OVERLOAD, setups)


def ablation() -> None:
    def changed(**parts) -> Setup:
        return replace(FOUR_A100S, policy=Policy(**parts))

    zero = Weight(intercept=0)
    setups = {
        OURS: FOUR_A100S,
        "Eq. 1 and room, with no harm": replace(FOUR_A100S, ordering="paper"),
        "no threshold": replace(FOUR_A100S, flags=Flags()),
        "no urgency term": changed(weights=Weights(urgency=zero)),
        "no fairness term": changed(weights=Weights(fairness=zero)),
        "bubbles only": replace(FOUR_A100S, partition=lambda *_: []),
        "one queue": replace(FOUR_A100S, partition=by_k_means(1)),
        "as published": AS_PUBLISHED,
        "FCFS": replace(AS_PUBLISHED, ordering="fcfs"),
    }
    compare("Ablation", OVERLOAD, setups)


def starvation() -> None:
    """Short requests alone are more than the engine can serve."""
    trace = mixed(12_000, 60, mix=Mix(short_share=0.98))
    one = replace(FOUR_A100S, engines=1)
    setups = {
        "SJF": replace(one, ordering="sjf"),
        "Eq. 1 alone": replace(one, ordering="paper"),
        "Eq. 1 with the guard": one,
    }
    end = trace.requests[-1].arrived_at
    times = np.linspace(0, end, 300)
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    heading("Starvation", "", "long requests", "served while traffic lasted", "longest wait")
    for (name, setup), style in zip(setups.items(), ("C0-", "C1--", "C3-"), strict=True):
        timings = simulate(trace, setup).timings
        long = timings.prompt_tokens > SHORT_TOKENS
        arrived, served = timings.arrived_at[long], timings.first_token_at[long]
        waiting = [((arrived <= time) & (time < served)).sum() for time in times]
        axes.plot(times, waiting, style, label=name)
        row(name, long.sum(), (served <= end).sum(), cell(timings.ttft[long].max()))
    axes.set(xlabel="seconds", ylabel="long requests waiting")
    axes.set_title("Simulated: short requests alone overload one A100", fontsize=10)
    axes.legend(frameon=False)
    figure.savefig(IMAGES / "starvation.png", dpi=110)


if __name__ == "__main__":
    starvation()
    ablation()
    partitions()
    sizes_and_rates()
