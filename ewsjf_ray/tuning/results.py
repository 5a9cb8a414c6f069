"""A round's folder under `state_dir`: Tune's own files, our record and the convergence plot."""

import io
import json
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from uuid import uuid4

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.state_dir import Folder
from ewsjf_ray.tuning.decision import Decision
from ewsjf_ray.tuning.search import Trial

FORMAT_VERSION = 1
BEST_KEPT = 3
ROUND_NAME = re.compile(r"round-\d{8}-\d{6}-[0-9a-f]{4}")


def earlier_best(state_dir: str) -> list[Policy]:
    """The best trials of the newest round that has any. A damaged round is passed over."""
    parent = Folder(state_dir, "tuning")
    for name in reversed([name for name in parent.names() if ROUND_NAME.fullmatch(name)]):
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            best = json.loads(Folder(state_dir, "tuning", name).read("round.json"))["best"]
            if policies := [Policy.model_validate(each) for each in best[:BEST_KEPT]]:
                return policies
    return []


def best_of(trials: Sequence[Trial]) -> list[Policy]:
    ranked = sorted(trials, key=lambda trial: -trial.reward)
    return [trial.policy for trial in ranked[:BEST_KEPT]]


def new_round(state_dir: str, keep_rounds: int) -> Folder:
    """A folder for the next round. Old ones go first, so that killed rounds cannot pile up."""
    parent = Folder(state_dir, "tuning")
    rounds = [name for name in parent.names() if ROUND_NAME.fullmatch(name)]
    for name in rounds[: max(len(rounds) + 1 - keep_rounds, 0)]:
        parent.remove(name)
    name = f"round-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid4().hex[:4]}"
    return Folder(state_dir, "tuning", name)


def write_round(
    folder: Folder, mode: str, setup: Setup, trials: Sequence[Trial], decision: Decision
) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "at": time.time(),
        "mode": mode,
        "trials": len(trials),
        "promoted": decision.winner is not None,
        "reason": decision.reason,
        "slo_attainment_before": decision.attainment_before,
        "slo_attainment_after": decision.attainment_after,
        "flag_advice": decision.flag_advice and decision.flag_advice.as_json(),
        "engines": setup.engines,
        "profile": setup.profile.model_dump(),
        "best": [policy.model_dump() for policy in best_of(trials)],
    }
    if decision.winner:
        folder.write("policy.json", decision.winner.model_dump_json(indent=2).encode() + b"\n")
    folder.write("convergence.png", convergence_plot(trials))
    folder.write("round.json", json.dumps(record, indent=2).encode() + b"\n")


def convergence_plot(trials: Sequence[Trial]) -> bytes:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel="trial", ylabel="reward (Eq. 5)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if trials:
        numbers, rewards = np.arange(1, len(trials) + 1), [trial.reward for trial in trials]
        axes.scatter(numbers, rewards, s=16, color="0.55", label="trial")
        axes.step(numbers, np.maximum.accumulate(rewards), where="post", label="best so far")
        axes.axhline(rewards[0], color="C1", linestyle="--", linewidth=1, label="live policy")
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
