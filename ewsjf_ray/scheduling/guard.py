"""The starvation guard. It is a setting and no part of a policy, so the tuner cannot weaken it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import Annotated

from pydantic import Field

from ewsjf_ray.scheduling.backlog.line import Line, Stage
from ewsjf_ray.scheduling.validation import Seconds, Strict

OVERDUE_AFTER_S = 60.0
CREDIT = 0.5
"""For this part of `overdue_after`, the shortest requests may pass one that lacks room."""


class Guard(Strict):
    """Overdue requests outbid any harm, and get `share` of the admitted work, oldest first.

    Eq. 1 ages a long request roughly as 1/b², which bounds nothing in practice. A share is used
    because "overdue goes first" turns into FCFS in a long overload.
    """

    overdue_after: Seconds | None = None
    """None is a minute."""
    share: Annotated[float, Field(gt=0, lt=1)] = 0.6
    rotation_share: Annotated[float, Field(gt=0, le=1)] = 0.15
    """The part of engine time for the prefills of cold requests that evict warm contexts."""

    @property
    def overdue_s(self) -> float:
        return self.overdue_after or OVERDUE_AFTER_S

    @property
    def credit_s(self) -> float:
        return CREDIT * self.overdue_s


@dataclass(slots=True)
class Reservation:
    """Engines that are kept for a line of overdue requests whose head lacks room.

    There is one for all tenants. Others may pass it on credit, which the line is then repaid.
    """

    line: Line
    debt_s: float = 0.0
    """The engine time that overdue requests are short of their share, for each engine."""
    engines: Sequence[str] = ()
    kept_since: float = inf

    def keep(self, by_preference: Sequence[str], guard: Guard, engines: int, now: float) -> None:
        """Keeps one engine for each request in the line, up to the guard's share of them all."""
        self.engines = by_preference[: min(self.line.size, ceil(guard.share * engines))]
        self.kept_since = min(self.kept_since, now)

    def release(self) -> None:
        self.engines, self.kept_since = (), inf

    def count(self, line: Line, work_s: float, guard: Guard, engines: int) -> None:
        """Books an admission from any line. The debt stays near zero just when the share is met."""
        self.debt_s += work_s * (guard.share - (line.key.stage is Stage.OVERDUE)) / engines
        self.debt_s = min(max(self.debt_s, -guard.credit_s), 2 * guard.credit_s)

    def lets_pass(self, share_shorter: float, guard: Guard, now: float) -> bool:
        """Whether a request may use the kept engines, if that share of all requests is shorter.

        The shorter it is, the more credit it has. So as the debt grows, long requests are stopped
        first, and the shortest go on in what the share leaves. Time alone uses up the credit too,
        or a trickle of small requests could keep an engine from emptying.
        """
        owed_s = max(self.debt_s, now - self.kept_since)
        return owed_s <= guard.credit_s * (1 - share_shorter) ** 2
