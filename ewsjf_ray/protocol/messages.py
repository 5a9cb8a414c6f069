"""What a Router and the queue manager tell each other: sizes and events, never text or tokens.

Their clocks differ, so a time is sent as an age. A request is known by a number that its Router
gives it.
"""

from typing import Annotated, NamedTuple, Protocol

from msgspec import Meta, Struct

from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.sizes import Sizes

TICK_S = 0.5
"""Each side says something at least this often."""
SILENT_TICKS = 10
"""And hangs up after this many of its own ticks without a word, so its own stall counts as one."""
MOST = 2**40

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


class Reject(Message):
    id: int
    outcome: Outcome
    message: str
    retry_after: int | None = None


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
    """Engines that have failed it. Such a request has had its room, and is not refused now."""
    ttft_s: Age | None = None
    tpot_s: Age | None = None
    """Both from the caller's gateway."""


class Resume(Message):
    """A lease from an earlier connection."""

    acquire: Acquire
    url: str
    length: Count
    age: Age
    answered: bool


class FirstToken(Message):
    id: int


class Retry(Message):
    """The engine failed, and the lease goes back. Another `Acquire` may follow."""

    id: int


class Finish(Message):
    """Ends a request in whatever state it is in. One without an outcome is not counted."""

    id: int
    outcome: Outcome | None = None
    model: str | None = None
    tenant_label: str = ""
    seconds: Age = 0.0
    first_token_after: Age | None = None
    retries: Count = 0
    prompt_tokens: Count | None = None
    output_tokens: Count | None = None
    cached_tokens: Count | None = None
    """The engine's count, where it gives one."""


class Heartbeat(Message):
    """Both ways. A Router names the engines that have given it tokens or errors, by URL."""

    progressed: frozenset[str] = frozenset()
    failed: frozenset[str] = frozenset()
    replies: tuple[tuple[int, Count], ...] = ()
    """The id of each stream that has moved on, and its output tokens so far."""


ToRouter = State | Queued | Grant | Reject | Heartbeat
ToManager = (
    Hello | Synced | Configure | Hold | Acquire | Resume | FirstToken | Retry | Finish | Heartbeat
)
