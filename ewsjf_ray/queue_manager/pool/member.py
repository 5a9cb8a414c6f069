"""The one record of an engine's server, and the state machine that says what it may be sent.

Each source of knowledge holds at most one verdict on a server, and the gravest is its state:

    state      new requests   open requests
    ready      yes            go on
    full       no             go on
    draining   no             go on, until `drain_timeout` if we asked for the drain
    asleep     no             move to other engines
    wrong      no             move to other engines
    down       no             move to other engines

A server is *in service* while the scheduler and the Routers know of it: from the checks that let
it in until it has no request that may go on. Each such stretch is one life, with ids of its own.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from dataclasses import replace
from enum import Enum, StrEnum, auto
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from ewsjf_ray.protocol.engine import NOT_CHECKED_YET, EngineInfo
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.vllm_api.probe import Probe, without_passwords

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.pool.roster import Roster

logger = logging.getLogger("ray.serve")

ModelList = tuple[dict[str, Any], ...]


class State(StrEnum):
    """From the lightest to the gravest."""

    READY = "ready"
    FULL = "full"
    DRAINING = "draining"
    ASLEEP = "asleep"
    WRONG = "wrong"
    DOWN = "down"


class Source(Enum):
    HEALTH = auto()
    """Our checks of the server."""
    REFUSALS = auto()
    """Its answers of 429 and 503."""
    OPERATOR = auto()
    """The settings, and `/ewsjf/engines`."""
    REPLICA = auto()
    """The Serve replica that runs it."""


class Verdict(NamedTuple):
    state: State
    cause: str | None = None


class Identity(NamedTuple):
    """What a server says that it serves."""

    name: str
    weights: object
    """vLLM's `root`: the folder or the repository that it loaded."""


_GRAVITY = {state: rank for rank, state in enumerate(State)}
_UNCHECKED = Verdict(State.DOWN, NOT_CHECKED_YET)


class Member:
    def __init__(
        self, name: str, probe: Probe, roster: "Roster", *, group: str | None = None
    ) -> None:
        self.name = name
        self.probe = probe
        self.group = group
        """None for an external server."""
        self.engines: list[EngineInfo] = []
        """One for each data-parallel rank while it is in service, and otherwise none."""
        self.reported: tuple[EngineInfo, ...] = ()
        """The same, as its replica last described them."""
        self.models: ModelList = ()
        """As it last listed them in service."""
        self.identity: Identity | None = None
        self.stale_adapters: set[str] = set()
        """Changed while it could not be told."""
        self.lives = 0
        self.fault: str | None = None
        """Why it should be replaced, if we can replace it."""
        self.has_progressed = False
        self.is_suspect = False
        self.retry_after: float | None = None
        self.wake = asyncio.Event()
        """Brings its next check forward."""
        self._roster = roster
        self._verdicts: dict[Source, Verdict] = {}
        self._drain_began_at = inf

    @property
    def verdict(self) -> Verdict:
        unless_told = Verdict(State.READY) if self.in_service else _UNCHECKED
        return max(self._verdicts.values(), key=lambda v: _GRAVITY[v.state], default=unless_told)

    @property
    def in_service(self) -> bool:
        return bool(self.engines)

    @property
    def is_serving(self) -> bool:
        """Whether it gets new requests, now or as soon as it has room."""
        return self.in_service and self.verdict.state in (State.READY, State.FULL)

    @property
    def is_held_out(self) -> bool:
        """Whether we keep it from new requests, however healthy it is."""
        return Source.OPERATOR in self._verdicts or Source.REPLICA in self._verdicts

    @property
    def adapters(self) -> frozenset[str]:
        return frozenset(entry["id"] for entry in self.models if entry.get("parent"))

    @property
    def leases(self) -> list[Lease]:
        loads = self._roster.scheduler.engines
        return [lease for engine in self.engines for lease in loads[engine.id].leases]

    def verdict_of(self, source: Source) -> Verdict | None:
        return self._verdicts.get(source)

    def judge(self, source: Source, verdict: Verdict | None) -> None:
        """Replaces one source's verdict. None means that it has no objection."""
        if verdict and verdict.cause:
            verdict = verdict._replace(cause=without_passwords(verdict.cause))
        if verdict == self._verdicts.get(source):
            return
        before, was_held_out = self.verdict, self.is_held_out
        if verdict:
            self._verdicts[source] = verdict
        else:
            del self._verdicts[source]
        if self.is_held_out != was_held_out:
            self._drain_began_at = time.monotonic() if self.is_held_out else inf
            self.wake.set()
        is_worth_telling = source is Source.HEALTH or self.in_service
        if is_worth_telling and verdict == self.verdict != before and source is not Source.REFUSALS:
            level = logging.WARNING if source is Source.HEALTH else logging.INFO
            logger.log(level, "Engine %s is %s: %s.", self.name, *self.verdict)
        self._open_or_close()
        self.leave_if_due()

    def enter(self, engines: Iterable[EngineInfo]) -> None:
        """Begins a life. Its ids are new, so that no lease of an earlier one counts."""
        self.lives += 1
        for engine in engines:
            rank = "" if engine.rank is None else f"-rank{engine.rank}"
            life = "" if self.lives == 1 else f".{self.lives}"
            engine = replace(engine, id=f"{self.name}{rank}{life}", group=self.group or "")
            self.engines.append(engine)
            self._roster.scheduler.add_engine(engine.id, engine.capacity, engine.prior)
            logger.info(
                "Engine %s is in service: %d KV tokens, %d sequences, %d tokens a step.",
                engine.id,
                engine.capacity.kv_tokens,
                engine.capacity.max_num_seqs,
                engine.capacity.max_num_batched_tokens,
            )
        first = self.engines[0].models[0]
        self.identity = Identity(first["id"], first.get("root"))
        self.fault = None
        self._verdicts.pop(Source.HEALTH, None)
        self._publish(self.engines[0].models)
        self._open_or_close()

    def take_models(self, models: ModelList) -> None:
        """Adapters come and go while a server runs."""
        if self.in_service and [e["id"] for e in models] != [e["id"] for e in self.models]:
            self._publish(models)
        elif self.in_service:
            self.models = models

    def leave_if_due(self) -> None:
        """Ends its life unless it has, or may get, a request that can go on."""
        state = self.verdict.state
        if not self.in_service or state in (State.READY, State.FULL):
            return
        if state is State.DRAINING:
            is_idle = self._roster.knows_all_leases and not self.leases
            is_overdue = time.monotonic() > self._drain_began_at + self._roster.drain_timeout
            if not (is_idle or is_overdue):
                return
        # The Routers then break off its requests: a hung engine never will.
        for engine in self.engines:
            self._roster.scheduler.remove_engine(engine.id)
        self.engines = []
        self._verdicts.pop(Source.REFUSALS, None)
        self.wake.set()
        self._roster.changed()

    def _publish(self, models: ModelList) -> None:
        self.models = models
        self.engines = [replace(engine, models=models) for engine in self.engines]
        for engine in self.engines:
            self._roster.scheduler.engines[engine.id].adapters = engine.adapters
        self._roster.changed()

    def _open_or_close(self) -> None:
        until = 0 if self.verdict.state is State.READY else inf
        for engine in self.engines:
            self._roster.scheduler.pause_engine(engine.id, until)
        self._roster.changed()
