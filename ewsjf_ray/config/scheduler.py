"""The settings of the scheduler, and of what it learns."""

from typing import Annotated

from pydantic import Field, PositiveInt

from ewsjf_ray.scheduling.backlog.ordering import OrderingName
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.validation import Seconds, Strict


class SchedulerSettings(Strict):
    policy: OrderingName = "ewsjf"
    initial: Policy = Policy()
    """In force until one is tuned or set."""
    guard: Guard = Guard()


class LearningSettings(Strict):
    history: Annotated[int, Field(gt=0, le=10_000_000)] = 100_000
    """The queue manager holds about 120 bytes for each."""
    window: PositiveInt = 2_000
    repartition_every: Seconds = 600
    adjust_every: Seconds = 10
