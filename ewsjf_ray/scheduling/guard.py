"""The starvation guard. It is a setting and no part of a policy, so the tuner cannot weaken it."""

from dataclasses import dataclass

from ewsjf_ray.scheduling.backlog.lanes import Lane
from ewsjf_ray.scheduling.request import Request

OVERDUE_PREFILLS = 2.0
CREDIT_REQUESTS = 100
CREDIT_SHARE = 0.75
"""The shortest lane may run up a debt of this many average requests for each engine, and of this
part of what the share has promised since the guard's pick arrived."""
NO_CREDIT_FROM = 0.7
"""Credit falls with a lane's rank, and ends here."""


@dataclass(frozen=True, slots=True)
class Guard:
    """Overdue requests get `share` of the admitted work, oldest first.

    Eq. 1 ages a long request roughly as 1/b², which bounds nothing in practice. A share is used
    because "overdue goes first" turns into FCFS in a long overload.
    """

    overdue_after: float | None = None
    """Seconds. None is twice the request's own prefill time."""
    share: float = 0.6
    rotation_share: float = 0.15
    """The part of engine time for prefills of overdue requests that evict warm contexts."""

    def overdue_at(self, request: Request) -> float:
        return request.arrived_at + (self.overdue_after or OVERDUE_PREFILLS * request.price)

    def credit(self, work: float, *, promoted: bool) -> float:
        """What one admission adds to the guard's balance. The guard picks while that is not
        negative, so the balance stays near zero exactly when the share is met."""
        return work * (self.share - 1 if promoted else self.share)

    def credit_line(
        self, lane: Lane, engines: int, mean_work: float, admitted_since: float
    ) -> float:
        """How far a lane may pass a pick that has no room yet, beyond that pick's own work.

        It lets a burst of short requests through, and the guard is repaid afterwards.
        """
        credit = CREDIT_REQUESTS * engines * mean_work + CREDIT_SHARE * self.share * admitted_since
        return credit * max(1 - lane.rank / NO_CREDIT_FROM, 0)
