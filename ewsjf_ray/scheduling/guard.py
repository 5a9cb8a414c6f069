"""The starvation guard. It is a setting and no part of a policy, so the tuner cannot weaken it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Annotated

from pydantic import Field

from ewsjf_ray.scheduling.backlog.line import Line
from ewsjf_ray.scheduling.validation import Seconds, Strict

OVERDUE_AFTER_S = 60.0
CREDIT = 0.25
"""The shortest requests may run up a debt of this part of `overdue_after` on each engine."""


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


@dataclass(slots=True)
class Reservation:
    """Engines that are kept for a line of overdue requests whose head lacks room.

    There is one for all tenants. Others may pass it on credit, which the line is then repaid.
    """

    line: Line
    engines: Sequence[str] = field(default_factory=list)
    debt_s: float = 0.0
    """The engine time that the line is short of its share."""
    credit_s: float = 0.0

    def keep(self, by_preference: Sequence[str], guard: Guard, all_engines: int) -> None:
        """Keeps one engine for each request in the line, up to the guard's share of them all."""
        self.engines = by_preference[: min(self.line.size, ceil(guard.share * all_engines))]
        self.credit_s = CREDIT * guard.overdue_s * all_engines

    def count(self, line: Line, work_s: float, guard: Guard) -> None:
        """Books an admission from any line. The debt stays near zero just when the share is met."""
        self.debt_s += work_s * (guard.share - (line is self.line))
        self.debt_s = min(max(self.debt_s, -self.credit_s), 2 * self.credit_s)

    def lets_pass(self, share_shorter: float) -> bool:
        """The shorter a request is, the more credit it has. So as the debt grows, long requests are
        stopped first, and the shortest ones keep going on what the share leaves."""
        return self.debt_s <= self.credit_s * (1 - share_shorter) ** 2
