"""The fewest engines that meet an SLO on a trace, with the flags and the policy for them."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ewsjf_ray.learning.slo import overshoot, smooth_misses
from ewsjf_ray.policies.state_dir import Folder
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.search import search
from ewsjf_ray.tuning.space import Point, Range, Space, paced

MOST_SEARCHES = 3
CURVE_POINTS = 8
BUDGET, THRESHOLD = "max_num_batched_tokens", "long_prefill_token_threshold"
FLAG_RANGES = {BUDGET: Range(512, 16_384), THRESHOLD: Range(128, 16_384)}
RIVAL_FLAGS = [
    Flags(budget, None, threshold, watermark=0.05)
    for budget, threshold in ((512, 0), (1024, 0), (2048, 0), (2048, 512), (4096, 256), (8192, 0))
]


class Option(NamedTuple):
    setup: Setup
    attainment: float


@dataclass(frozen=True, slots=True)
class Plan:
    options: dict[str, Option]
    """For us and each rival: the fewest engines that meet the target, or else the most allowed."""
    curves: dict[str, dict[int, float]]
    """Attainment by the number of engines, with each option's flags and policy."""


def evaluate(replay: Replay, setup: Setup) -> dict[str, float]:
    overshoots = overshoot(replay.slo, simulate(replay.trace, setup).timings)
    attainment = float(np.mean(overshoots <= 1))
    return {"attainment": attainment, "reward": attainment - smooth_misses(overshoots) / 2}


class DeploymentSpace:
    """A policy's numbers, and the engines' flags."""

    def __init__(self, replay: Replay, starts: Sequence[Setup]) -> None:
        self._starts = starts
        self._policies = Space(Policy(), replay, [setup.policy for setup in starts])
        self._base = replay.setup

    def domains(self) -> dict[str, Any]:
        return self._policies.domains() | {name: r.domain() for name, r in FLAG_RANGES.items()}

    def first_points(self) -> list[Point]:
        return [
            self._policies.point(setup.policy)
            | {
                name: r.nearest(getattr(setup.flags, name) or None)
                for name, r in FLAG_RANGES.items()
            }
            for setup in self._starts
        ]

    def setup(self, point: Point) -> Setup:
        """Flags are rounded as an operator would write them."""
        budget, threshold = (128 * round(point[name] / 128) for name in FLAG_RANGES)
        flags = replace(
            self._base.flags,
            max_num_batched_tokens=max(budget, self._base.profile.max_num_seqs),
            long_prefill_token_threshold=threshold if threshold < budget else 0,
        )
        numbers = {name: value for name, value in point.items() if name not in FLAG_RANGES}
        return replace(self._base, flags=flags, policy=self._policies.policy(numbers))


@dataclass
class Planner:
    replay: Replay
    target: float
    most_engines: int
    trials: int
    cpus: int
    folder: Folder
    seed: int | None
    tell: Callable[[str], None]

    def __post_init__(self) -> None:
        self._known: dict[Setup, float] = {}

    def plan(self) -> Plan:
        base = self.replay.setup
        options = {
            rivals.OURS: self._ours(),
            rivals.STOCK: self._fewest(rivals.STOCK, [rivals.stock(base)]),
        }
        for name in (rivals.LMETRIC, rivals.LMETRIC_PRIORITY):
            setups = [rivals.rival_on(name, base, flags) for flags in RIVAL_FLAGS]
            options[name] = self._fewest(name, setups)
        needed = [each.setup.engines for each in options.values() if self._meets(each)]
        counts = np.geomspace(
            1, min(max(needed, default=self.most_engines) + 1, self.most_engines), CURVE_POINTS
        )
        self.tell("drawing the curves")
        curves = {
            name: {
                count: self._best([option.setup], count).attainment
                for count in sorted({*map(round, counts.tolist()), *needed})
            }
            for name, option in options.items()
        }
        return Plan(options, curves)

    def _ours(self) -> Option:
        """A few good guesses give a count. Tune then tries to do with one engine less."""
        base = self.replay.setup
        eager = Policy.model_validate({"placement": {"patience": 1}})
        wide = replace(base.flags, max_num_batched_tokens=8192, long_prefill_token_threshold=2048)
        guesses = [base, replace(base, flags=wide, policy=eager)]
        if self.replay.slo.tpot:
            guesses.append(replace(base, policy=paced(eager, self.replay)))
        best = self._fewest(rivals.OURS, guesses)
        for _ in range(MOST_SEARCHES):
            if not (count := best.setup.engines - self._meets(best)):
                break
            found = self._search(count, list(dict.fromkeys([best.setup, *guesses])))
            if not self._meets(found):
                return best if self._meets(best) else max(best, found, key=_attainment)
            best = self._fewest(rivals.OURS, [found.setup], count)
        return best

    def _search(self, engines: int, starts: Sequence[Setup]) -> Option:
        replay = replace(self.replay, setup=replace(self.replay.setup, engines=engines))
        space = DeploymentSpace(replay, starts)

        def on_trial(number: int, results: dict[str, Any]) -> None:
            met = f"{results['attainment']:.1%}"
            self.tell(f"Tune, on {engines}: trial {number} of {self.trials} meets it for {met}")

        folder = Folder(self.folder.path, f"engines-{engines}")
        run = partial(_try_point, replay, space, self.target)
        tried = search(space, run, self.trials, self.cpus, folder, self.seed, on_trial)
        options = (Option(space.setup(point), results["attainment"]) for point, results in tried)
        return max(options, key=_attainment, default=Option(replay.setup, 0.0))

    def _fewest(self, name: str, setups: Sequence[Setup], most: int | None = None) -> Option:
        """Doubles, then bisects: more engines are taken to be no worse."""

        def meets(count: int) -> bool:
            self.tell(f"{name}, on {count}")
            return self._meets(self._best(setups, count))

        most, low, high = most or self.most_engines, 1, 1
        while high < most and not meets(high):
            low, high = high + 1, min(2 * high, most)
        if not meets(high):
            return self._best(setups, high)
        return self._best(setups, low + bisect_left(range(low, high), True, key=meets))

    def _best(self, setups: Iterable[Setup], engines: int) -> Option:
        """Or the first that meets the target."""
        options = []
        for setup in (replace(each, engines=engines) for each in setups):
            if setup not in self._known:
                self._known[setup] = evaluate(self.replay, setup)["attainment"]
            options.append(Option(setup, self._known[setup]))
            if self._meets(options[-1]):
                break
        return max(options, key=_attainment)

    def _meets(self, option: Option) -> bool:
        return option.attainment >= self.target


def _attainment(option: Option) -> float:
    return option.attainment


def _try_point(
    replay: Replay, space: DeploymentSpace, target: float, point: Point
) -> dict[str, Any]:
    results = evaluate(replay, space.setup(point))
    return results | {"stop": "it meets the target" if results["attainment"] >= target else ""}
