"""The paper's meta-optimizer: Ray Tune with HyperOpt."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import ray
from pyarrow.fs import FSSpecHandler, PyFileSystem
from ray import tune
from ray.tune.search.hyperopt import HyperOptSearch

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.state_dir import Folder
from ewsjf_ray.tuning.niceness import yield_the_cpu
from ewsjf_ray.tuning.space import Point, Space

STARTUP_TRIALS = 4
"""Trials before HyperOpt's model takes over, ours included. Its own default is 20."""
NO_CPU = {"memory": 1024.0 * 1024}
"""Tune insists that a trial books something."""

Results = dict[str, Any]
"""`reward` and its terms. A `stop` entry ends the search, and a `harm` entry bars the trial."""


class Trial(NamedTuple):
    policy: Policy
    results: dict[str, Any]

    @property
    def reward(self) -> float:
        return float(self.results["reward"])


def searcher(space: Space, seed: int | None) -> HyperOptSearch:
    return HyperOptSearch(
        HyperOptSearch.convert_search_space(space.domains()),
        metric="reward",
        mode="max",
        points_to_evaluate=space.first_points(),
        n_initial_points=STARTUP_TRIALS,
        random_state_seed=seed,
    )


def spare_cpus(limit: int) -> int:
    """The CPUs that trials may book. One is left, as the Router and the engines may book none."""
    return max(min(int(ray.available_resources().get("CPU", 0)) - 1, limit), 0)


def search(
    space: Space,
    evaluate: Callable[[Policy], Results],
    trials: int,
    *,
    cpus: int,
    folder: Folder,
    seed: int | None,
) -> list[Trial]:
    """Runs the trials, and gives them in order. With no `cpus` they run singly and book none."""

    def trial(point: Point, space: Space, evaluate: Callable[[Policy], Results]) -> Results:
        yield_the_cpu()
        return evaluate(space.policy(point))

    parent, name = folder.path.rsplit("/", 1)
    progress = _Progress(trials)
    tuner = tune.Tuner(
        tune.with_resources(
            tune.with_parameters(trial, space=space, evaluate=evaluate),
            tune.PlacementGroupFactory([{"CPU": 1} if cpus else NO_CPU]),
        ),
        tune_config=tune.TuneConfig(
            search_alg=searcher(space, seed),
            num_samples=trials,
            max_concurrent_trials=max(cpus, 1),
            reuse_actors=True,
            trial_dirname_creator=lambda trial: f"trial-{trial.trial_id}",
        ),
        run_config=tune.RunConfig(
            name=name,
            storage_path=parent,
            storage_filesystem=None if folder.is_local else PyFileSystem(FSSpecHandler(folder.fs)),
            stop=_StopWhenTold(),
            callbacks=[progress],
            verbose=0,
        ),
    )
    tuner.fit()
    # Tune never removes its local copy, which would fill the disk round by round.
    for staging in progress.staging:
        shutil.rmtree(staging, ignore_errors=True)
        with suppress(OSError):
            staging.parent.rmdir()
    if len(progress.done) + progress.failed < trials and not progress.stopped:
        raise KeyboardInterrupt  # Tune swallows it, and returns what it has.
    return [Trial(space.policy(point), results) for point, results in progress.in_order()]


class _StopWhenTold(tune.Stopper):
    stopped = False

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        self.stopped = self.stopped or bool(result.get("stop"))
        return False

    def stop_all(self) -> bool:
        return self.stopped


class _Progress(tune.Callback):
    """Collects the results, and prints a line for each, to a terminal or a job's log."""

    def __init__(self, trials: int) -> None:
        self.done: dict[str, tuple[Point, Results]] = {}
        self.failed = 0
        self.stopped = False
        self.staging: set[Path] = set()
        self._trials = trials
        self._started: list[str] = []

    def in_order(self) -> list[tuple[Point, Results]]:
        return [self.done[trial_id] for trial_id in self._started if trial_id in self.done]

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Any, result: dict[str, Any], **info: Any
    ) -> None:
        self._started = [each.trial_id for each in trials]
        self.staging.add(Path(trial.local_experiment_path).parent)
        self.done[trial.trial_id] = (dict(trial.config), dict(result))
        self.stopped = self.stopped or bool(result.get("stop"))
        outcome = result.get("stop") or result.get("harm")
        outcome = outcome or f"reward {result['reward']:.4f}, user penalty {result['user']:.4f}"
        print(f"Trial {len(self.done)} of {self._trials}: {outcome}", flush=True)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self.failed += 1
