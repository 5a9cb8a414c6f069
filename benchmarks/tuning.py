"""What tuning gains, on a virtual clock.

    python -m benchmarks.tuning rounds | flags | numbers | partition

The searcher, the reward and the promotion rules are the product's. They are driven here without
a Tuner, one trial at a time, which saves starting Ray.
"""

import sys
import time
from dataclasses import replace
from functools import cache, partial
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np
import typer

from benchmarks.cells import WORKLOADS, Cell, recorded
from benchmarks.goodput import SLOS
from benchmarks.output import heading, row
from ewsjf_ray.config import Slo, TuningSettings
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.default_flags import default_flags
from ewsjf_ray.tuning.decision import StepFlags
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.flag_advice import advise_flags
from ewsjf_ray.tuning.promotion import conclude, replayed_windows
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.search import Trial, searcher
from ewsjf_ray.tuning.space import Space
from ewsjf_ray.workloads.transforms import at_rate, clip, first

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

TUNING = TuningSettings()
ENGINES, LOAD = 2, 0.9
ROUND_REQUESTS = {"Azure": 2000, "BurstGPT": 2000, "Mooncake": 1000}
NUMBERS_REQUESTS = 400
WARM_UP = 100
OTHER_FLAGS = StepFlags(2048, 0)
"""vLLM's own, on an A100."""


class Case(NamedTuple):
    trace: str
    slo: str

    def __str__(self) -> str:
        return f"{self.trace}, {self.slo}"

    def replays(self) -> tuple[Replay, Replay]:
        """The requests of the round, and those that follow. Each stretch runs at `LOAD`."""
        seen, following = _stretches(self.trace)
        profile = seen.setup.profile
        slo = SLOS[self.slo].for_profile(profile.name) if self.slo in SLOS else Slo()
        setup = replace(seen.setup, slo=slo, flags=default_flags(profile, slo))
        return replace(seen, setup=setup), replace(following, setup=setup)


CASES = [Case(*pair) for pair in product(ROUND_REQUESTS, ("quick start", "smooth"))]


@cache
def _stretches(name: str) -> list[Replay]:
    # By the time of a round, the scheduler has learned its engines' step times.
    setup = replace(Cell(name, ENGINES, LOAD).ours, prior_error=1.0, learns_times=False)
    requests = ROUND_REQUESTS[name]
    whole = first(recorded(WORKLOADS[name].source), 2 * requests)
    whole = Replay(clip(whole, setup.profile.max_model_len).trace, setup)
    stretches = []
    for start in (0, requests):
        trace = whole.part(start, start + requests).trace
        rate = LOAD * saturation_rate(trace, setup, "lmetric")
        stretches.append(Replay(at_rate(trace, rate), setup, WARM_UP))
    return stretches


def missed(replay, policy):
    return f"{replay.experience(policy).slo_missed:.1%}"


def run_trials(space, replay, count):
    search, trials = searcher(space, seed=0), []
    for number in range(count):
        policy = space.policy(search.suggest(str(number)))
        trials.append(Trial(policy, replay.terms(TUNING.reward, policy)))
        search.on_trial_complete(str(number), trials[-1].results)
    return trials


@app.command()
def rounds(trials: int = TUNING.trials):
    """One round from the default policy, judged on the traffic that follows it."""
    heading("One round", "", "best trial", "promoted", "misses in what follows", "CPU seconds")
    for case in CASES:
        seen, following = case.replays()
        started = time.process_time()
        (searched, unseen), space = seen.split(), Space(Policy(), seen)
        tried = run_trials(space, searched, trials)
        windows = partial(replayed_windows, unseen, Policy())
        decision = conclude(tried, space, searched, windows, TUNING.min_gain)
        seconds = time.process_time() - started
        print(f"{case}: {decision.reason}.", file=sys.stderr)

        misses = missed(following, Policy())
        if decision.winner:
            misses += f" to {missed(following, decision.winner)}"
        best = np.argmax([trial.reward for trial in tried]) + 1
        row(case, best, "yes" if decision.winner else "no", misses, f"{seconds:.0f}")


@app.command()
def flags():
    """The advice on step flags, to engines on our default flags and on vLLM's own."""
    heading("Advice on flags", "", "flags", "advised", "misses in what follows")
    for case in CASES:
        seen, following = case.replays()
        for start in (StepFlags.of(seen.capacities[0]), OTHER_FLAGS):
            advice = advise_flags(*seen.with_flags(start).split(), Policy())
            misses = missed(following.with_flags(start), Policy())
            if advice:
                misses += f" to {missed(following.with_flags(advice.flags), Policy())}"
            row(case, _pair(start), _pair(advice.flags) if advice else "none", misses)


def _pair(step_flags):
    return " / ".join(map(str, step_flags))


def swings(case):
    """For each number, the largest change in the penalty that an end of its range makes."""
    replay = case.replays()[0].part(None, NUMBERS_REQUESTS, warm_up=WARM_UP)
    usual = replay.experience(Policy()).penalty

    def change(name, value):
        return abs(replay.experience(with_values(Policy(), [(name, value)])).penalty - usual)

    ranges = Space(Policy(), replay).ranges
    return {name: max(change(name, r.low), change(name, r.high)) for name, r in ranges.items()}


@app.command()
def numbers():
    """How far each searched number alone moves the user penalty."""
    by_name = {}
    for case in (*CASES, Case("Azure", "no SLO")):
        for name, change in swings(case).items():
            by_name.setdefault(name, {})[case] = change
    heading("Change in the user penalty", "number", "median", "most", "where")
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
