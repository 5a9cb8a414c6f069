"""What a Router and the queue manager tell each other: sizes and events, never text or tokens.

Their clocks differ, so a time is sent as an age. A request is known by a number that its Router
gives it.
"""

from enum import StrEnum
from typing import Annotated, NamedTuple, Protocol

from msgspec import Meta, Struct, field

from ewsjf_ray.protocol.engine import EngineInfo, PoolState
from ewsjf_ray.protocol.outcomes import Outcome, ReplyHeaders
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.sizes import Sizes

TICK_S = 0.5
"""Each side says something at least this often."""
SILENT_TICKS = 10
"""And hangs up after this many of its own ticks without a word, so its own stall counts as one."""
MOST = 2**40
PROTOCOL = 2
"""Raised when a message changes other than by gaining fields at its end."""

Count = Annotated[int, Meta(ge=0, le=MOST)]
Positive = Annotated[int, Meta(ge=1, le=MOST)]
Age = Annotated[float, Meta(ge=0, le=MOST)]


class Address(NamedTuple):
    """A manager's socket. Only its Serve handle tells this."""

    host: str
    port: int
    key: bytes
    epoch: int
    """When it started. A Router leaves a manager only for one with a later epoch."""


class Message(Struct, tag=True, array_like=True, gc=False):
    pass


class Peer(Protocol):
    """The other end of one ordered connection."""

    def send(self, message: Message) -> None: ...

    def close(self) -> None: ...


# From the manager


class ModelState(Struct):
    engines: list[EngineInfo]
    draining: list[str]
    policy_version: int
    spans: list[Span]
    pool: PoolState = field(default_factory=PoolState)


class State(Message):
    """Comes before any grant that rests on it, and whenever it changes."""

    models: dict[str, ModelState]
    """By name, which is empty where there is one."""
    hash_key: Annotated[bytes, Meta(min_length=32, max_length=32)]
    routers: list[str]
    keys_revoked: bool = False
    retiring: bool = False


class Queued(Message):
    id: int
    queue_index: int


class Grant(Message):
    id: int
    engine_id: str
    url: str
    queue_index: int
    policy_version: int
    length: int
    headers: ReplyHeaders = ()
    """For the caller, such as what is left of its tenant's limits."""


class Reject(Message):
    id: int
    outcome: Outcome
    message: str
    retry_after: int | None = None
    headers: ReplyHeaders = ()


class Recall(Message):
    """Breaks off a call that its engine will not finish. The Router then sends `Retry`.

    It is sent again as long as the lease is held, as a cut connection may lose it.
    """

    id: int
    url: str
    """Of the lease that is meant. The call may have moved on from there."""


# From a Router


class Hello(Message):
    """Its open requests follow, each as it stands, and then `Synced`."""

    router: str
    last_state: State | None
    """What it last heard, perhaps from another manager. A successor starts from this."""


class Synced(Message):
    pass


class Configure(Message):
    user_config: bytes
    age: Age
    """The newest holds, whichever Router has it."""
    connections: Positive | None = None
    keys_revoked: bool = False


class Hold(Message):
    """Room for a body that is not yet sized, or needs no lease. Only a refusal is answered."""

    id: int
    tenant: str
    priority: Priority
    body_bytes: Count


class Acquire(Message):
    id: int
    age: Age
    model: str
    tenant: str
    priority: Priority
    body_bytes: Count
    sizes: Sizes
    overlong: bool = False
    adapter: str | None = None
    only_url: str | None = None
    avoid: frozenset[str] = frozenset()
    """Engines that have failed it."""
    ttft_s: Age | None = None
    tpot_s: Age | None = None
    """Both from the caller's gateway."""
    request_id: str = ""
    """The caller's `X-Request-Id`, or one that was made for it."""
    fingerprint: int = 0
    """A keyed hash of the prompt, by which a client's retry is known. 0 if there is none."""
    attempt: Count = 0
    """How many leases it has given back. After the first it has had its room, and been charged."""
    produced_tokens: Count = 0
    """Of a stream that is resumed: what earlier engines wrote. `sizes` counts them as prompt."""


class Resume(Message):
    """A lease from an earlier connection."""

    acquire: Acquire
    url: str
    length: Count
    age: Age
    answered: bool


class FirstToken(Message):
    id: int


class Setback(StrEnum):
    """Why an attempt on an engine has to be made again."""

    LOST = "lost"
    """The connection failed or broke."""
    ERROR = "error"
    """The engine answered with a server error."""
    FULL = "full"
    """It answered 429 or 503: it takes no more work for now, which is no fault."""
    RECALLED = "recalled"
    """The manager sent `Recall`."""


class Retry(Message):
    """The lease goes back. Another `Acquire` may follow."""

    id: int
    setback: Setback = Setback.LOST
    retry_after: Age | None = None
    """A full engine's own `Retry-After`."""
    output_tokens: Count = 0
    """What this engine had streamed."""


class Finish(Message):
    """Ends a request in whatever state it is in. One without an outcome is not counted."""

    id: int
    outcome: Outcome | None = None
    model: str | None = None
    seconds: Age = 0.0
    first_token_after: Age | None = None
    retries: Count = 0
    prompt_tokens: Count | None = None
    output_tokens: Count | None = None
    cached_tokens: Count | None = None
    """Totals over all attempts, and None if no engine did any work that we know of."""
    is_estimate: bool = False
    """The reply was cut short before the engine gave its counts, so some of them are ours."""
    request_id: str = ""
    tenant: str | None = None
    """None if the caller's key was refused."""
    priority: Priority = Priority.NORMAL
    adapter: str | None = None
    path: str = ""
    status: int = 0
    """The HTTP status that stands for how it ended: the engine's own, where it answered."""
    before_router_s: Age = 0.0
    """The part of `seconds` that passed in a proxy, before the call reached its Router."""
    sizing_s: Age = 0.0
    """And the part that it took to upload and size its body."""
    resumes: Count = 0
    """Those of the `retries` that continued a stream."""


class Heartbeat(Message):
    """Both ways. A Router names the engines that have given it tokens or errors, by URL."""

    progressed: frozenset[str] = frozenset()
    failed: frozenset[str] = frozenset()
    replies: tuple[tuple[int, Count], ...] = ()
    """The id of each stream that has moved on, and its tokens so far on its present lease."""


ToRouter = State | Queued | Grant | Reject | Recall | Heartbeat
ToManager = (
    Hello | Synced | Configure | Hold | Acquire | Resume | FirstToken | Retry | Finish | Heartbeat
)
