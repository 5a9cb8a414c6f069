"""What tuning gains, on a virtual clock.

    python -m benchmarks.tuning recovery | search | traces FOLDER | partition

The searchers, the reward and the promotion rules are the product's. They are driven here without
a Tuner, one trial at a time, which saves starting Ray for each of several thousand trials.
"""

import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import typer
from matplotlib.figure import Figure
from ray.tune.search.hyperopt import HyperOptSearch

from ewsjf_ray.config import TuningSettings
from ewsjf_ray.engines.flags import scheduling_flags, with_defaults
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.profiles import PROFILES, REFERENCE
from ewsjf_ray.simulation.simulator import Setup
from ewsjf_ray.tuning.promotion import conclude, replayed_spells
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.search import Trial, searcher
from ewsjf_ray.tuning.space import Space
from ewsjf_ray.workloads.generators import MIXED, SHIFTED, Mix, mixed
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.transforms import at_rate

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

TUNING = TuningSettings()
FLAGS = scheduling_flags(with_defaults({}))
SETUP = Setup(REFERENCE, 4, FLAGS)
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
PUBLIC_TRACES = {
    "AzureLLMInferenceTrace_conv.csv": "llama2-13b-a100",
    "BurstGPT_1_first7days.csv": "llama2-13b-a100",
    "sharegpt_8k_llama2.csv": "llama2-13b-a100",
    "mooncake_conversation_trace.jsonl": "llama3.1-8b-a100",
}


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
    spells = partial(replayed_spells, unseen, live)
    return conclude(trials, space, searched, spells, TUNING.min_gain).winner or live


@cache
def capacity(mix):
    return saturation_rate(mixed(3000, 1, mix=mix), SETUP)


def loaded(mix, requests, seed):
    return Replay(mixed(requests, LOAD * capacity(mix), seed, mix), SETUP)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*names):
    row(*names)
    row(*["---"] * len(names))


@app.command()
def recovery(seeds: int = 3):
    """One round from a poor policy, and one after a shift. Judged on a fresh trace."""
    results = {}

    def case(name, before, mix, seed, traffic_seed):
        after = one_round(loaded(mix, ROUND_REQUESTS, traffic_seed), before, seed)
        test = loaded(mix, TEST_REQUESTS, 100 + seed)
        penalties = [test.measure(p).experience.penalty for p in (before, after, Policy())]
        results.setdefault(name, []).append((after != before, *penalties))
        typer.echo(f"{name}, seed {seed}: {penalties[0]:.3f} to {penalties[1]:.3f}", err=True)
        return after

    for seed in range(seeds):
        case("poor: gate too tight", TIGHT_GATE, MIXED, seed, seed)
        fitted = case("poor: gate too open", OPEN_GATE, MIXED, seed, seed)
        case("shift: as in `shifting`", fitted, SHIFTED, seed, 50 + seed)
        case("shift: all prompts grow", fitted, RETRIEVAL, seed, 50 + seed)
    table("case", "promoted", "penalty before", "after", "cut (least, most)", "default policy")
    for name, runs in results.items():
        promoted, before, after, default = np.array(runs).T
        cuts = 1 - after / before
        cut = f"{cuts.mean():.0%} ({cuts.min():.0%}, {cuts.max():.0%})"
        means = [f"{penalty.mean():.3f}" for penalty in (before, after, default)]
        row(name, f"{promoted.sum():.0f} of {seeds}", *means[:2], cut, means[2])


@app.command()
def search(seeds: int = 5, plot: Path = Path("docs/img/tuning-search.png")):
    """HyperOpt against random search, from the open gate and without the default as a hint."""
    curves, tested = {"HyperOpt": [], "random": []}, {"HyperOpt": [], "random": []}
    for seed in range(seeds):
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
            tested[name].append([test.measure(policy).experience.penalty for policy in best])

    table(
        "trials", *(f"{name}: {what}" for what in ("reward", "unseen penalty") for name in curves)
    )
    for column, budget in enumerate((1, *BUDGETS)):
        samples = [np.array(curves[name])[:, budget - 1] for name in curves]
        samples += [np.array(tested[name])[:, column] for name in tested]
        row(budget, *(f"{sample.mean():.3f} ± {sample.std():.3f}" for sample in samples))
    draw(curves, plot)


def draw(curves, path):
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
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


@app.command()
def traces(folder: Path, load: float = 0.95, seed: int = 0):
    """One round from the default policy on each public trace, judged on the requests after."""
    table("trace", "load", "promoted", "default penalty", "after the round", "change")
    for name, profile_name in PUBLIC_TRACES.items():
        setup = Setup(PROFILES[profile_name], 4, FLAGS)
        requests, context = 2 * ROUND_REQUESTS, setup.profile.max_model_len
        whole = Replay(load_workload(str(folder / name), requests, context=context).trace, setup)
        tuned_on, test = (
            Replay(at_rate(part.trace, load * saturation_rate(part.trace, setup)), setup)
            for part in (whole.part(None, ROUND_REQUESTS), whole.part(ROUND_REQUESTS, None))
        )
        policy = one_round(tuned_on, Policy(), seed)
        before, after = (test.measure(p).experience.penalty for p in (Policy(), policy))
        promoted, change = "yes" if policy != Policy() else "no", f"{after / before - 1:+.1%}"
        row(name, f"{load:.0%}", promoted, f"{before:.3f}", f"{after:.3f}", change)


@app.command()
def partition():
    """CPU time of Refine-and-Prune, on heavy-tailed lengths of up to a million tokens."""
    rng = np.random.default_rng(0)
    refine_and_prune([1, 2, 3], Partitioning())
    table("lengths", "distinct", "CPU seconds")
    for count in (10_000, 100_000, 1_000_000):
        lengths = np.minimum(rng.lognormal(8, 2, count), 1e6).astype(np.int64) + 1
        started = time.process_time()
        refine_and_prune(lengths, Partitioning())
        seconds = time.process_time() - started
        row(f"{count:,}", f"{len(np.unique(lengths)):,}", f"{seconds:.2f}")


if __name__ == "__main__":
    app()
