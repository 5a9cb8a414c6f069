"""What tuning gains, on a virtual clock.

    python -m benchmarks.tuning recovery | search | traces FOLDER | partition

The searchers, the reward and the promotion rules are the product's. They are driven here without
a Tuner, one trial at a time, which saves starting Ray for each of several thousand trials.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import typer
from matplotlib.figure import Figure
from ray.tune.search.hyperopt import HyperOptSearch

from benchmarks.cells import FOUR_A100S, WORKLOADS
from benchmarks.output import IMAGES, heading, row
from ewsjf_ray.config import TuningSettings
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.tuning.promotion import conclude, replayed_windows
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.search import Trial, searcher
from ewsjf_ray.tuning.space import Space
from ewsjf_ray.workloads.generators import MIXED, SHIFTED, Mix, mixed
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.transforms import at_rate

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

TUNING = TuningSettings()
SEEDS = range(5)
PUBLIC_TRACES = {name: each.source for name, each in WORKLOADS.items() if type(each.source) is str}
LOAD = 0.9
ROUND_REQUESTS, TEST_REQUESTS = 2000, 2000
BUDGETS = (8, 32, 128)
OPEN_GATE = Policy(
    partitioning={"max_queues": 1},
    admission={"prefill_steps": 8, "long_share": 1, "kv_headroom": 0},
    placement={"patience": 0},
)
"""One queue and a gate that holds little back: vLLM's own order, with our placement."""
TIGHT_GATE = Policy(partitioning={"max_queues": 1}, admission={"prefill_steps": 0.1})
"""One queue, and one prefill of each class at a time."""
RETRIEVAL = Mix(short=(600, 900), long=(4096, 7168))
"""Prompts that have grown, as when retrieved passages are added to each."""


def drive(search, space, replay, trials):
    done = []
    for number in range(trials):
        policy = space.policy(search.suggest(str(number)))
        done.append(Trial(policy, replay.measure(policy).terms(TUNING.reward)))
        search.on_trial_complete(str(number), done[-1].results)
    return done


def one_round(replay, live, seed):
    """The policy in force after a round of the default size."""
    (searched, unseen), space = replay.split(), Space(live, replay)
    trials = drive(searcher(space, space.first_points(), seed), space, searched, TUNING.trials)
    windows = partial(replayed_windows, unseen, live)
    return conclude(trials, space, searched, windows, TUNING.min_gain).winner or live


@cache
def capacity(mix):
    return saturation_rate(mixed(3000, 1, mix=mix), FOUR_A100S)


def loaded(mix, requests, seed):
    return Replay(mixed(requests, LOAD * capacity(mix), seed, mix), FOUR_A100S)


def for_each_seed(work):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(work, SEEDS))


def penalty(replay, policy):
    return replay.measure(policy).experience.penalty


def hindsight(replay, seed):
    """The least penalty that a long search finds on the very requests that it is judged on."""
    space = Space(Policy(), replay)
    trials = drive(searcher(space, space.first_points(), seed), space, replay, max(BUDGETS))
    return min(trial.results["user"] for trial in trials)


def recoveries(seed):
    tests = {mix: loaded(mix, TEST_REQUESTS, 100 + seed) for mix in (MIXED, SHIFTED, RETRIEVAL)}
    floors = {mix: hindsight(test, seed) for mix, test in tests.items()}
    results = {}

    def case(name, before, mix, traffic_seed):
        after = one_round(loaded(mix, ROUND_REQUESTS, traffic_seed), before, seed)
        penalties = [penalty(tests[mix], policy) for policy in (before, after, Policy())]
        results[name] = (after != before, *penalties, floors[mix])
        return after

    case("poor: gate too tight", TIGHT_GATE, MIXED, seed)
    fitted = case("poor: gate too open", OPEN_GATE, MIXED, seed)
    case("shift: as in `shifting`", fitted, SHIFTED, 50 + seed)
    case("shift: all prompts grow", fitted, RETRIEVAL, 50 + seed)
    return results


@app.command()
def recovery():
    """One round from a poor policy, and one after a shift. Judged on a fresh trace."""
    seeds = for_each_seed(recoveries)
    penalties = ("penalty before", "after", "default policy")
    heading("Recovery", "case", "promoted", *penalties, "cut (least, most)", "cut in hindsight")
    for name in seeds[0]:
        promoted, before, after, default, floor = np.array([seed[name] for seed in seeds]).T
        cuts = 1 - after / before
        row(
            name,
            f"{promoted.sum():.0f} of {len(seeds)}",
            *(f"{each.mean():.3f}" for each in (before, after, default)),
            f"{cuts.mean():.0%} ({cuts.min():.0%}, {cuts.max():.0%})",
            f"{(1 - floor / before).mean():.0%}",
        )


@app.command()
def search():
    """HyperOpt against random search, from the open gate and without the default as a hint."""
    curves, tested = {"HyperOpt": [], "random": []}, {"HyperOpt": [], "random": []}
    for seed in SEEDS:
        replay, test = loaded(MIXED, 800, seed), loaded(MIXED, TEST_REQUESTS, 100 + seed)
        space = Space(OPEN_GATE, replay)
        start = [space.point(OPEN_GATE)]
        random = HyperOptSearch(
            HyperOptSearch.convert_search_space(space.domains()),
            *("reward", "max", start),
            n_initial_points=max(BUDGETS),
            random_state_seed=seed,
        )
        for name, chosen in (("HyperOpt", searcher(space, start, seed)), ("random", random)):
            trials = drive(chosen, space, replay, max(BUDGETS))
            curves[name].append(np.maximum.accumulate([trial.reward for trial in trials]))
            best = [max(trials[:n], key=lambda trial: trial.reward).policy for n in (1, *BUDGETS)]
            tested[name].append([penalty(test, policy) for policy in best])

    heading(
        "Search",
        "trials",
        *(f"{name}: {what}" for what in ("reward", "unseen penalty") for name in curves),
    )
    for column, budget in enumerate((1, *BUDGETS)):
        samples = [np.array(curves[name])[:, budget - 1] for name in curves]
        samples += [np.array(tested[name])[:, column] for name in tested]
        row(budget, *(f"{sample.mean():.3f} ± {sample.std():.3f}" for sample in samples))
    draw(curves)


def draw(curves):
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, runs in curves.items():
        trials = np.arange(1, len(runs[0]) + 1)
        axes.step(trials, np.mean(runs, axis=0), where="post", label=name)
        axes.fill_between(trials, np.min(runs, 0), np.max(runs, 0), step="post", alpha=0.2)
    axes.axvspan(5, 8, color="0.9", zorder=0, label="the paper's 5 to 8 trials")
    axes.set(xscale="log", xlabel="trial", ylabel="best reward so far (simulated)")
    axes.set_xticks([1, 2, 4, *BUDGETS], map(str, [1, 2, 4, *BUDGETS]))
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(IMAGES / "tuning-search.png", dpi=110)


def round_on_a_stretch(stretches, seed):
    """The change in penalty on the requests that follow each stretch, this one's first."""
    policy = one_round(stretches[seed][0], Policy(), seed)
    if policy == Policy():
        return None
    tests = [test for _, test in [*stretches[seed:], *stretches[:seed]]]
    return [penalty(test, policy) / penalty(test, Policy()) - 1 for test in tests]


def stretches_of(whole, load):
    """Pairs of requests to tune on and the requests that follow, each brought to the load."""

    def part(start, requests):
        trace = whole.part(start, start + requests).trace
        return Replay(at_rate(trace, load * saturation_rate(trace, whole.setup)), whole.setup)

    room = len(whole) - ROUND_REQUESTS - TEST_REQUESTS
    starts = (seed * room // (len(SEEDS) - 1) for seed in SEEDS)
    return [(part(at, ROUND_REQUESTS), part(at + ROUND_REQUESTS, TEST_REQUESTS)) for at in starts]


@app.command()
def traces(folder: Path):
    """One round from the default policy on each of five stretches of each public trace."""
    heading("Public traces", "trace", "load", "promoted", "on what follows", "on all five")
    for (name, file), load in product(PUBLIC_TRACES.items(), (0.7, 0.95)):
        profile = PROFILES["llama3.1-8b-a100" if name == "Mooncake" else "llama2-13b-a100"]
        trace = load_workload(str(folder / file), context=profile.max_model_len).trace
        stretches = stretches_of(Replay(trace, replace(FOUR_A100S, profile=profile)), load)
        winners = list(filter(None, for_each_seed(partial(round_on_a_stretch, stretches))))
        row(
            *(name, f"{load:.0%}", f"{len(winners)} of {len(SEEDS)}"),
            ", ".join(f"{changes[0]:+.1%}" for changes in winners),
            ", ".join(f"{np.mean(changes):+.1%}" for changes in winners),
        )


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
