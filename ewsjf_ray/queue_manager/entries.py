"""What the manager holds for each Router, and for each of its open requests."""

from dataclasses import dataclass, field

from ewsjf_ray.protocol.messages import Acquire, Finish, Message, Peer, Reject
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.queue_manager.quotas import Charge
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import Request


@dataclass(eq=False, slots=True)
class Session:
    """One Router. It outlasts a cut connection by a moment."""

    name: str
    peer: Peer | None = None
    entries: dict[int, "Entry"] = field(default_factory=dict)
    unconfirmed: set[int] | None = None
    """Between `Hello` and `Synced`: the requests that it has not named again."""
    silent_ticks: int = 0

    @property
    def is_syncing(self) -> bool:
        return self.unconfirmed is not None

    def entry(self, request_id: int) -> "Entry":
        """The entry of a request that the Router has just named. It is made if it is new."""
        if self.unconfirmed:
            self.unconfirmed.discard(request_id)
        if (entry := self.entries.get(request_id)) is None:
            entry = self.entries[request_id] = Entry(self, request_id)
        return entry


@dataclass(eq=False, slots=True)
class Entry:
    session: Session
    id: int
    asked: Acquire | None = None
    """The first, even if it was refused."""
    arrived_at: float = 0.0
    """Of this call. A client's retry is scheduled with an earlier time."""
    model: Model | None = None
    charge: Charge | None = None
    first_request: Request | None = None
    """What the caller asked for, which is what is learned from and recorded."""
    request: Request | None = None
    """What is scheduled: the same, unless a stream has been resumed with a longer prompt."""
    first_lease: Lease | None = None
    """The last lease of `first_request`."""
    lease: Lease | None = None
    """The last, which may have been given back."""
    url: str = ""
    produced_tokens: int = 0
    """What earlier engines had written when `request` was made."""

    def send(self, message: Message) -> None:
        if self.session.peer:
            self.session.peer.send(message)

    def reject(self, error: RequestError) -> None:
        self.send(Reject(self.id, error.outcome, error.message, error.retry_after, error.headers))

    def written_tokens(self, end: Finish, now: float) -> int:
        """The output that its tenant is charged for, in its share of the engines and its limits."""
        lease = self.lease
        if end.output_tokens is not None or lease is None:
            return end.output_tokens or 0
        sizes = lease.request.sizes
        if sizes.streamed or end.outcome not in (None, Outcome.CLIENT_LEFT):
            return self.produced_tokens + lease.output_tokens
        # No one saw this reply, so its time on the engine must tell. Or hanging up would be free.
        step_s = lease.engine.times.decode_step(len(lease.engine.leases), sizes.prompt_tokens)
        steps = int(max(now - lease.prefill_ends_at, 0) / step_s)
        if sizes.max_output_tokens is not None:
            steps = min(steps, sizes.max_output_tokens)
        return steps * sizes.sequences

    def hold_lease(self, lease: Lease, url: str) -> None:
        self.lease, self.url = lease, url
        if lease.request is self.first_request:
            self.first_lease = lease
