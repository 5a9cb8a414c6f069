"""The starvation guard. It is a setting and no part of a policy, so the tuner cannot weaken it."""

from dataclasses import dataclass

from ewsjf_ray.scheduling.request import Request


@dataclass(frozen=True, slots=True)
class Guard:
    """Overdue requests get `share` of the admitted prompt tokens, oldest first.

    Eq. 1 ages a long request roughly as 1/b², which bounds nothing in practice. A share is used
    because "overdue goes first" turns into FCFS in a long overload.
    """

    overdue_after: float = 2.0
    share: float = 0.6

    def is_overdue(self, request: Request, now: float) -> bool:
        return now - request.arrived_at >= self.overdue_after

    def credit(self, length: int, *, promoted: bool) -> float:
        """What one admission adds to the guard's balance. The guard picks while that is not
        negative, so the balance stays near zero exactly when the share is met."""
        return length * (self.share - 1 if promoted else self.share)
