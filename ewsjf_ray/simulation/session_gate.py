"""A rival: the session gate of llm-d's `thunder-agent` plug-in, as its authors benchmark it.

It books each admitted session's whole context on one engine, and needs session ids.
"""

from dataclasses import dataclass

from ewsjf_ray.simulation.balancers import LeastLoaded
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.trace import Trace

IDLE_LEASE_S = 30.0
OVERDUE_S = 1800.0
CYCLE_S = 0.5


@dataclass(eq=False, slots=True)
class Session:
    engine: EngineModel | None = None
    tokens: int = 0
    open_turns: int = 0
    idle_since: float = 0.0


class SessionGate(LeastLoaded):
    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        self._sessions: dict[int, Session] = {}
        self._admitted: dict[EngineModel, list[Session]] = {engine: [] for engine in self.engines}
        self._held: dict[int, float] = {}
        self._cycling = False

    def arrive(self, index: int) -> None:
        if (session := self._session(index)) is None:
            return super().arrive(index)
        if session.engine and session in self._admitted[session.engine]:
            # An admitted session's turn always goes, and any idle one pays for its growth.
            return self._admit(index, session, session.engine, idle_for=0)
        self._held[index] = self.now
        self._pick()
        if not self._cycling:
            self._cycle()

    def hear(self, engine: EngineModel, started: list[int], finished: list[int]) -> None:
        super().hear(engine, started, finished)
        for index in finished:
            if session := self._session(index):
                session.tokens += self.trace.requests[index].output_tokens
                session.open_turns -= 1
                session.idle_since = self.now

    def _session(self, index: int) -> Session | None:
        name = self.trace.requests[index].session
        return None if name is None else self._sessions.setdefault(name, Session())

    def _cycle(self) -> None:
        self._pick()
        self._cycling = bool(self._held)
        if self._cycling:
            self.at(self.now + CYCLE_S, self._cycle)

    def _pick(self) -> None:
        """Overdue first, then paused, then new; among those the smallest."""
        turns = [
            (self.now - since < OVERDUE_S, not session.engine, row.prompt_tokens, index, session)
            for index, since in self._held.items()
            if (session := self._session(index)) and (row := self.trace.requests[index])
        ]
        for in_time, _, tokens, index, session in sorted(turns):
            engine = session.engine or max(self.engines, key=self._room)
            if not in_time or tokens <= self._room(engine):
                del self._held[index]
                if session not in self._admitted[engine]:
                    self._admitted[engine].append(session)
                self._admit(index, session, engine, IDLE_LEASE_S)

    def _room(self, engine: EngineModel) -> int:
        """With what the sessions that are idle past their lease would give up."""
        booked = sum(session.tokens for session in self._admitted[engine])
        idle = sum(session.tokens for session in self._idle(engine, IDLE_LEASE_S))
        return engine.capacity.kv_tokens - booked + idle

    def _idle(self, engine: EngineModel, seconds: float) -> list[Session]:
        idle = (each for each in self._admitted[engine] if not each.open_turns)
        return [each for each in idle if self.now - each.idle_since >= seconds]

    def _admit(self, index: int, session: Session, engine: EngineModel, idle_for: float) -> None:
        session.engine, session.tokens = engine, self.trace.requests[index].prompt_tokens
        session.open_turns += 1
        admitted = self._admitted[engine]
        for idle in sorted(self._idle(engine, idle_for), key=lambda each: each.idle_since):
            if sum(each.tokens for each in admitted) > engine.capacity.kv_tokens:
                admitted.remove(idle)
        self.open_requests[engine] += 1
        self.send(engine, index)
