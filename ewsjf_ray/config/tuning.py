"""The settings of the tuning job."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from ewsjf_ray.scheduling.validation import Seconds, Strict

TuningMode = Literal["replay", "live"]


class RewardSettings(Strict):
    """The lambdas of Eq. 5."""

    compactness: NonNegativeFloat = 0.02
    balance: NonNegativeFloat = 0.02
    proliferation: NonNegativeFloat = 0.01
    user: PositiveFloat = 1.0


class TuningSettings(Strict):
    every: Seconds | None = 600
    mode: TuningMode = "replay"
    trials: PositiveInt = 32
    max_cpus: PositiveInt = 4
    min_requests: PositiveInt = 500
    replay_engine_time: Seconds = 7200
    """A round replays the newest requests that take the engines this long, all told."""
    replay_requests: PositiveInt = 5_000
    """And no more than this many."""
    trial_interval: Seconds = 600
    """How long each trial runs in live mode."""
    min_gain: NonNegativeFloat = 0.03
    """The part of the user penalty that a winner must cut on unseen traffic."""
    watch: Seconds = 300
    """How long a promoted policy is watched for a rollback."""
    keep_rounds: PositiveInt = 20
    reward: RewardSettings = RewardSettings()
