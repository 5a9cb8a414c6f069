"""Decides how many engines a model needs. It is told the time, so a simulation runs it too.

It asks for the fewest engines on which the recent traffic is forecast to fit:

- If `busy` engines' worth of prefill and decoding is spread over n engines, a step takes
  1 / (1 - busy / n) times as long as an idle one. That must stay within the SLO's time per token.
- Replies hold their memory for as long as their steps take, so the memory in use grows by the same
  factor. It must fit too, or requests wait and miss their first token.

Work and memory are each projected ahead while they rise. It adds to that while the scheduler finds
requests late, or a backlog stands.
"""

from collections import deque
from math import ceil, exp, inf
from operator import attrgetter
from typing import NamedTuple

from ewsjf_ray.config import AutoscalingSettings
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.scheduler import Scheduler

SMOOTHING_S = 60.0
CATCH_UP_S = 120.0
"""Engines are added to clear a backlog in about this time, which is what one takes to start."""
TARGET_USE = 0.8
"""Of an engine's time, and of the time per token that the SLO allows."""
TARGET_MEMORY_USE = 0.95
MOST_GROWTH = 0.5
"""A reading that is rising is taken to rise by at most this much more while an engine starts."""
TRIAL_S = 2 * CATCH_UP_S
"""A new engine stays this long, even if the need that was projected does not come."""
LATE_SHARE = 0.05
"""The SLO counts as being missed once the scheduler has this share of requests late."""


class Need(NamedTuple):
    engines: int
    reason: str


IDLE = Need(0, "it is idle")
_engines = attrgetter("engines")


class Trend:
    """A reading that is smoothed, and that says where it is heading."""

    def __init__(self) -> None:
        self.level = 0.0
        self._latest = 0.0
        self._earlier = 0.0
        """The level smoothed once more, which makes it lag."""

    def add(self, reading: float, weight: float) -> None:
        self._latest = reading
        self.level += weight * (reading - self.level)
        self._earlier += weight / 3 * (self.level - self._earlier)

    @property
    def ahead(self) -> float:
        """The level once a new engine has started, if it rises as it has lately."""
        rise = max(self.level, self._latest) / max(self._earlier, 1e-9)
        return self.level * min(max(rise, 1), 1 + MOST_GROWTH)


class Autoscaler:
    def __init__(self, settings: AutoscalingSettings, engines: int, now: float) -> None:
        self.target = engines
        self.reason = "it had as many when this manager started"
        self._settings = settings
        self._peaks = deque([(now, Need(engines, self.reason))])
        """The needs within `downscale_delay` that no later one has reached, largest first."""
        self._short_since = inf
        self._added_at = -inf
        self._decided_at = now
        self._busy = Trend()
        self._memory = Trend()
        """Engines' worth, if every step were as quick as an idle engine's."""

    def decide(self, scheduler: Scheduler, now: float, batch_pressure: float = 0.0) -> int:
        """Call about once a second. Returns the number of engines, before any bounds.

        `batch_pressure` is the rate that stored batches need over the rate that they get.
        """
        need, ahead = self._needs(scheduler, now, batch_pressure)
        self._short_since = min(self._short_since, now) if ahead.engines > self.target else inf
        is_due = now - self._short_since >= self._settings.upscale_delay
        if is_due or (ahead.engines and not self.target):
            self.target, self.reason = ahead
            self._added_at = now
            self._short_since = inf

        # Only a need that has come keeps an engine. One that was projected just adds it.
        while self._peaks and self._peaks[-1][1].engines <= need.engines:
            self._peaks.pop()
        self._peaks.append((now, need))
        while self._peaks[0][0] < now - self._settings.downscale_delay:
            self._peaks.popleft()
        peak = max(self._peaks[0][1], ahead, key=_engines)
        is_on_trial = now < self._added_at + min(TRIAL_S, self._settings.downscale_delay)
        if peak.engines < self.target and not is_on_trial:
            self.target, self.reason = peak
        return self.target

    def give_up_spare_engines(self) -> None:
        """Skips `downscale_delay`, as another model waits for GPUs."""
        self._peaks.clear()

    def _needs(self, scheduler: Scheduler, now: float, batch_pressure: float) -> tuple[Need, Need]:
        """For the traffic as it is, and as it will be once a new engine has started."""
        demand = scheduler.demand(now)
        engines = sum(not engine.draining for engine in scheduler.engines.values())
        # A short call may have come and gone since the last decision.
        has_had_call = scheduler.traffic.quiet_for(now) <= now - self._decided_at
        self._smooth(demand.engines_busy, _memory_in_use(scheduler, now), engines, now)
        if not (scheduler.waiting or scheduler.in_flight or batch_pressure or has_had_call):
            return IDLE, IDLE

        floors = []
        if scheduler.slo.is_set and demand.late_share > LATE_SHARE and scheduler.waiting:
            floors.append(Need(engines + 1, "requests are forecast to miss the SLO"))
        if batch_pressure:
            idle = max(engines - self._busy.level, 0)
            enough = ceil(self._busy.level + idle * batch_pressure)
            wanted = engines + 1 if batch_pressure > 1 else enough
            floors.append(Need(wanted, "batches must end within their windows"))

        def need_for(busy: float, memory: float) -> Need:
            busy += demand.backlog_s / CATCH_UP_S
            return max(*_needs_of(scheduler, busy, memory), *floors, key=_engines)

        busy, memory = self._busy, self._memory
        return need_for(busy.level, memory.level), need_for(busy.ahead, memory.ahead)

    def _smooth(self, busy: float, memory: float, engines: int, now: float) -> None:
        weight = 1 - exp(
            (self._decided_at - now) / min(SMOOTHING_S, self._settings.downscale_delay)
        )
        self._decided_at = now
        self._busy.add(busy, weight)
        idle_share = max(1 - self._busy.level / max(engines, 1), 1 - TARGET_USE)
        self._memory.add(memory * idle_share, weight)


def _needs_of(scheduler: Scheduler, busy: float, memory: float) -> list[Need]:
    needs = [
        Need(max(ceil(busy / TARGET_USE), 1), "the work that arrives"),
        # From memory / (n - busy) <= TARGET_MEMORY_USE.
        Need(ceil(busy + memory / TARGET_MEMORY_USE), "KV memory and sequence slots"),
    ]
    tpot_s = scheduler.slo.objective(1).tpot_s
    if (most_busy := 1 - scheduler.times.idle_step_s / (TARGET_USE * tpot_s)) > 0:
        needs.append(Need(ceil(busy / most_busy), "the SLO's time per token"))
    return needs


def _memory_in_use(scheduler: Scheduler, now: float) -> float:
    """Engines' worth of KV memory or sequence slots, whichever is fuller, without batch work."""
    total = 0.0
    for engine in scheduler.engines.values():
        if engine.leases:
            own = sum(lease.request.priority is not Priority.BATCH for lease in engine.leases)
            kv = engine.kv_used(now) / engine.memory.capacity
            slots = engine.sequences / engine.capacity.max_num_seqs
            total += min(max(kv, slots), 1.0) * own / len(engine.leases)
    return total
