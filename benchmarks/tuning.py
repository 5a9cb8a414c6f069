"""What tuning gains, on a virtual clock.

    python -m benchmarks.tuning slo | search | numbers | partition

The searchers, the reward and the promotion rules are the product's. They are driven here without
a Tuner, one trial at a time, which saves starting Ray for each trial.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np
import typer
from ray.tune.search.hyperopt import HyperOptSearch

from benchmarks.cells import WORKLOADS, Cell, recorded
from benchmarks.output import heading, row
from benchmarks.sessions import Case as Sessions
from ewsjf_ray.config import Slo, TuningSettings
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.promotion import conclude, replayed_windows
from ewsjf_ray.tuning.replay import Replay, as_recorded
from ewsjf_ray.tuning.search import Trial, searcher
from ewsjf_ray.tuning.space import Space, paced
from ewsjf_ray.workloads.transforms import at_rate, clip, first, mean_rate

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

TUNING = TuningSettings()
SEEDS = range(5)
TRACES = ("Azure", "BurstGPT", "ShareGPT", "Mooncake", "sessions")
LOAD, USERS = 0.7, 20
ROUND_REQUESTS, WHOLE_REQUESTS = 2000, 12_000
BUDGETS = (1, 8, 32)


class Case(NamedTuple):
    trace: str
    tight: str

    def __str__(self) -> str:
        return f"{self.trace}, tight on {self.tight}"

    def replay(self, seed: int = 0) -> Replay:
        """Both SLOs are multiples of the engine's own times, so one rule serves every profile."""
        whole = _whole(self.trace, seed)
        cost = whole.setup.profile.prefill_cost()
        step, per_1k = cost.c0, cost(1000) - cost.c0
        slo = Slo(ttft=10 * step, ttft_per_1k_tokens=2 * per_1k, tpot=20 * step)
        if self.tight != "TTFT":
            slo = Slo(ttft=500 * step, ttft_per_1k_tokens=10 * per_1k, tpot=3.5 * step)
        return replace(whole, slo=slo)


CASES = [Case(*pair) for pair in product(TRACES, ("TTFT", "time per token"))]


@cache
def _whole(name: str, seed: int) -> Replay:
    """A public trace runs at the rate that puts its first stretch at `LOAD`."""
    if name == "sessions":
        setup = Cell("Mooncake", 4, LOAD).ours
        return Replay(as_recorded(Sessions(USERS).trace(seed), setup), setup)
    setup = Cell(name, 4, LOAD).ours
    whole = first(recorded(WORKLOADS[name].source), WHOLE_REQUESTS)
    whole = clip(whole, setup.profile.max_model_len).trace
    stretch = first(whole, ROUND_REQUESTS)
    faster = LOAD * saturation_rate(stretch, setup, "lmetric") / mean_rate(stretch)
    return Replay(at_rate(whole, faster * mean_rate(whole)), setup)


def drive(search, space, replay, trials):
    done = []
    for number in range(trials):
        policy = space.policy(search.suggest(str(number)))
        done.append(Trial(policy, replay.terms(TUNING.reward, policy)))
        search.on_trial_complete(str(number), done[-1].results)
    return done


def in_parallel(work, items):
    with ProcessPoolExecutor() as pool:
        yield from pool.map(work, items)


def missed(replay, policy):
    return 1 - attainment(replay.slo, replay.run(policy).timings)


def one_round(case):
    """Misses before and after, on the requests that follow the round's, and on the whole trace."""
    whole = case.replay()
    seen, later = whole.part(None, ROUND_REQUESTS), whole.part(ROUND_REQUESTS, 2 * ROUND_REQUESTS)
    if case.trace == "sessions":
        later, whole = case.replay(seed=1), case.replay(seed=2)
    started = time.process_time()
    (searched, unseen), space = seen.split(), Space(Policy(), seen)
    trials = drive(searcher(space, space.first_points(), 0), space, searched, TUNING.trials)
    windows = partial(replayed_windows, unseen, Policy())
    reason, winner = conclude(trials, space, searched, windows, TUNING.min_gain)
    print(f"{case}: {reason}.", file=sys.stderr)
    seconds = time.process_time() - started
    before = [missed(each, Policy()) for each in (later, whole)]
    after = [missed(each, winner) for each in (later, whole)] if winner else before
    return bool(winner), before, after, seconds


@app.command()
def slo():
    """One round from the default policy, judged on traffic that it did not see."""
    columns = ("promoted", "misses in what follows", "in the whole trace", "CPU seconds")
    heading("One round", "", *columns)
    cuts = []
    for case, (won, before, after, seconds) in zip(
        CASES, in_parallel(one_round, CASES), strict=True
    ):
        changes = (
            f"{a:.1%} to {b:.1%}" if won else f"{a:.1%}" for a, b in zip(before, after, strict=True)
        )
        row(case, "yes" if won else "no", *changes, f"{seconds:.0f}")
        cuts += [1 - after[0] / before[0]] if before[0] > 0.1 else []
    print(f"\nWhere the default misses over 10%, the median cut is {median(cuts):.0%}.")


def both_searches(seed):
    """With no hint but the default policy, each on another stretch."""
    whole = Case("Azure", "time per token").replay()
    replay = whole.part(1000 * seed, 1000 * (seed + 1), warm_up=100)
    space = Space(Policy(), replay)
    start = [space.point(Policy())]
    random = HyperOptSearch(
        HyperOptSearch.convert_search_space(space.domains()),
        *("reward", "max", start),
        n_initial_points=max(BUDGETS),
        random_state_seed=seed,
    )
    return [
        np.maximum.accumulate(
            [trial.reward for trial in drive(chosen, space, replay, max(BUDGETS))]
        )
        for chosen in (searcher(space, start, seed), random)
    ]


@app.command()
def search():
    """HyperOpt against random search."""
    hyperopt, random = np.array(list(in_parallel(both_searches, SEEDS))).swapaxes(0, 1)
    heading("Best reward", "trials", "HyperOpt", "random", "seeds on which HyperOpt leads")
    for budget in BUDGETS:
        ours, theirs = hyperopt[:, budget - 1], random[:, budget - 1]
        row(
            budget,
            *(f"{each.mean():.3f} ± {each.std():.3f}" for each in (ours, theirs)),
            sum(ours > theirs),
        )


def swings(case):
    replay = case.replay().part(None, 600, warm_up=100)
    start = paced(Policy(), replay)

    def penalty(name, value):
        return replay.measure(with_values(start, [(name, value)])).experience.penalty

    usual = replay.measure(start).experience.penalty
    return {
        name: max(abs(penalty(name, end) - usual) for end in span[:2])
        for name, span in Space(start, replay).ranges.items()
    }


@app.command()
def numbers():
    """How far each number alone moves the user penalty, from one end of its range to the other."""
    found = dict(zip(CASES, in_parallel(swings, CASES), strict=True))
    heading("Change in the user penalty", "number", "median", "most", "where")
    by_name = {}
    for case, changes in found.items():
        for name, change in changes.items():
            by_name.setdefault(name, {})[case] = change
    for name, changes in sorted(by_name.items(), key=lambda item: -max(item[1].values())):
        most = max(changes, key=changes.get)
        row(f"`{name}`", f"{median(changes.values()):.3f}", f"{changes[most]:.3f}", most)


@app.command()
def partition():
    """CPU time of Refine-and-Prune, on heavy-tailed lengths of up to a million tokens."""
    rng = np.random.default_rng(0)
    refine_and_prune([1, 2, 3], Partitioning())
    heading("Refine-and-Prune", "lengths", "distinct", "CPU seconds")
    for count in (10_000, 100_000, 1_000_000):
        lengths = np.minimum(rng.lognormal(8, 2, count), 1e6).astype(np.int64) + 1
        started = time.process_time()
        refine_and_prune(lengths, Partitioning())
        seconds = time.process_time() - started
        row(f"{count:,}", f"{len(np.unique(lengths)):,}", f"{seconds:.2f}")


if __name__ == "__main__":
    app()
