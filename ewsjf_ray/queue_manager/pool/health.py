"""Watches a server that is in service, and tells a failing or hung one from a slow or full one."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf

from ewsjf_ray.queue_manager.pool.member import Member, ModelList, Source, State, Verdict
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Canary
from ewsjf_ray.vllm_api.readings import Reading

POLL_S = 1.0
RECHECK_S = 0.05
STRIKES = 3
FAILING_PATIENCE_S = 5.0
"""A server that fails its checks keeps its open requests until they stand still for this long."""
FULL_PAUSE_S = (0.1, 5.0)
"""The first and the longest pause after a refusal. It doubles until the server makes progress."""
LOST_REQUEST_S = 10.0
"""A server may take this long to read a request before its metrics count it."""
PREFILL_PATIENCE = 20
"""A first token is overdue only after this many times its expected prefill."""

DEAD = "its health check fails"
FAILING = "it fails even a one-token request"
HUNG = "it has work and makes no progress"
ASLEEP = Verdict(State.ASLEEP, "its metrics say that it was put to sleep")
SILENT = Verdict(State.DRAINING, "it is silent, and holds a call that may just be long")


async def pause(member: Member, seconds: float) -> None:
    """Until the server's next check."""
    await asyncio.sleep(RECHECK_S)
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await member.wake.wait()
    member.wake.clear()


class HealthCheck:
    """Watches one life of one server.

    Failed or silent requests only raise a suspicion, as the fault may be the request's. A canary
    (a one-token request of our own) settles it.
    """

    def __init__(
        self,
        member: Member,
        roster: Roster,
        hang_timeout: float,
        why_wrong: Callable[[Member, ModelList], str | None],
        recall: Callable[[Lease], None],
    ) -> None:
        self._member = member
        self._roster = roster
        self._hang_timeout = hang_timeout
        self._why_wrong = why_wrong
        self._recall = recall
        self._alive_at = time.monotonic()
        self._work_done: tuple[float | None, float | None] = (None, None)
        self._has_counters = False
        self._answers = True
        self._health_strikes = 0
        self._canary_strikes = 0
        self._canary: asyncio.Task[Canary] | None = None
        self._doubted_since: float | None = None
        """When the first of the canaries that have not passed was sent."""
        self._canary_sent_at = self._passed_canary_sent_at = -inf
        self._awaiting_room: asyncio.Task[None] | None = None
        self._full_pause_s = FULL_PAUSE_S[0]

    async def run(self) -> None:
        """Returns when the life has ended."""
        member = self._member
        try:
            while member.in_service:
                self._await_room_if_full()
                await self._check()
                member.leave_if_due()
                await pause(member, 0 if 0 < self._health_strikes < STRIKES else POLL_S)
        finally:
            for task in (self._canary, self._awaiting_room):
                if task:
                    task.cancel()

    async def _check(self) -> None:
        # Judged as of before the calls, so that a stall of our own loop counts against no engine.
        member, now = self._member, time.monotonic()
        status, reading = await asyncio.gather(member.probe.health(), member.probe.reading())
        self._answers = status is not None
        wrong = None
        if status is not None:
            self._health_strikes = self._health_strikes + 1 if status >= 500 else 0
            wrong = None if self._health_strikes else await self._read_models()
        if not member.in_service:
            return
        self._take_reading(reading)
        # Before the canary is heard, as only a reading taken after its answer proves anything.
        self._recall_stuck_requests(reading, now)
        self._hear_canary()
        if member.has_progressed:
            self._full_pause_s = FULL_PAUSE_S[0]
        if member.has_progressed or (self._answers and not member.leases and not self._canary):
            member.has_progressed, self._alive_at = False, time.monotonic()

        if wrong:
            member.judge(Source.HEALTH, Verdict(State.WRONG, wrong))
        else:
            member.judge(Source.HEALTH, ASLEEP if reading.asleep else self._verdict(now))
        if member.in_service:
            self._send_canary_if_in_doubt(now)
            self._roster.request_round()

    def _verdict(self, now: float) -> Verdict | None:
        member, quiet_for = self._member, now - self._alive_at
        member.fault = None
        if max(self._health_strikes, self._canary_strikes) >= STRIKES:
            member.fault = DEAD if self._health_strikes >= STRIKES else FAILING
            # This is how a server that shuts down gracefully looks from outside.
            if member.leases and quiet_for < min(FAILING_PATIENCE_S, self._hang_timeout):
                return Verdict(State.DRAINING, f"{member.fault}, but its open calls go on")
            return Verdict(State.DOWN, member.fault)
        doubted_for = 0 if self._doubted_since is None else now - self._doubted_since
        if quiet_for > self._hang_timeout and doubted_for > self._hang_timeout / 2:
            if not self._silence_is_proof():
                return SILENT
            member.fault = HUNG
            return Verdict(State.DOWN, HUNG)
        return None

    def _silence_is_proof(self) -> bool:
        """Without live counters, a long call that is not streamed looks just like a hang."""
        leases = self._member.leases
        streams = [lease for lease in leases if lease.request.sizes.streamed]
        has_stalled_stream = any(lease.answered for lease in streams)
        only_streams = len(streams) == len(leases)
        return self._has_counters or not self._answers or has_stalled_stream or only_streams

    async def _read_models(self) -> str | None:
        """Returns why the server is now the wrong one, if it is."""
        try:
            models = await self._member.probe.models()
        except (*NO_ANSWER, ValueError):
            return None
        if wrong := self._why_wrong(self._member, models):
            return wrong
        self._member.take_models(models)
        return None

    def _take_reading(self, reading: Reading) -> None:
        for engine in self._member.engines:
            own = reading if engine.rank is None else reading.ranks.get(engine.rank, Reading())
            if own.kv_usage is not None and own.waiting is not None:
                self._roster.scheduler.correct_engine(
                    engine.id, own.kv_usage, own.waiting, time.monotonic()
                )
        if reading.tokens is None:
            return
        # During one long prefill only the KV cache moves.
        work_done = (reading.tokens, reading.kv_usage)
        if self._work_done[0] is not None and work_done != self._work_done:
            self._member.has_progressed = self._has_counters = True
        self._work_done = work_done

    # The canary

    def _send_canary_if_in_doubt(self, now: float) -> None:
        member = self._member
        is_quiet = now - self._alive_at > self._hang_timeout / 2
        if self._canary or not (member.is_suspect or self._canary_strikes or is_quiet):
            return
        member.is_suspect = False
        self._canary_sent_at, self._doubted_since = now, self._doubted_since or now
        self._canary = asyncio.create_task(member.probe.canary(member.models[0]["id"]))
        if self._canary_strikes < STRIKES and not member.verdict_of(Source.REFUSALS):
            self._canary.add_done_callback(lambda _: member.wake.set())

    def _hear_canary(self) -> None:
        if not self._canary or not self._canary.done():
            return
        result, self._canary = self._canary.result(), None
        self._canary_strikes = self._canary_strikes + 1 if result is Canary.FAILED else 0
        if result is Canary.PASSED:
            self._member.has_progressed, self._doubted_since = True, None
            self._passed_canary_sent_at = self._canary_sent_at
        elif result is Canary.FULL:
            refused(self._member, retry_after=None)

    # A full server

    def _await_room_if_full(self) -> None:
        is_awaiting = self._awaiting_room and not self._awaiting_room.done()
        if self._member.verdict_of(Source.REFUSALS) and not is_awaiting:
            self._awaiting_room = asyncio.create_task(self._await_room())

    async def _await_room(self) -> None:
        """A canary asks in the callers' place, so that one that refuses all draws no traffic."""
        member, longest_s = self._member, FULL_PAUSE_S[1]
        while True:
            await asyncio.sleep(min(member.retry_after or self._full_pause_s, longest_s))
            member.retry_after = None
            self._full_pause_s = min(2 * self._full_pause_s, longest_s)
            # One that is slow to come back was at least let in.
            if await member.probe.canary(member.models[0]["id"], POLL_S) is not Canary.FULL:
                return member.judge(Source.REFUSALS, None)

    # Single requests

    def _recall_stuck_requests(self, reading: Reading, now: float) -> None:
        """Sends a stream elsewhere if a healthy server has taken it and done nothing since.

        That is plain, and soon acted on, when the server's own count of requests leaves it out.
        But vLLM updates that count only between steps, so a later canary must have passed.
        """
        leases = self._member.leases
        silent = [each for each in leases if each.request.sizes.streamed and not each.answered]
        if not silent or reading.waiting:
            return
        uncounted = 0
        if self._has_counters and reading.running is not None:
            uncounted = len(leases) - reading.running
        soon_s = min(LOST_REQUEST_S, self._hang_timeout)
        for number, lease in enumerate(sorted(silent, key=lambda each: each.admitted_at)):
            patience_s = soon_s if number < uncounted else self._hang_timeout
            # A request that was recalled before may just be slower than we think.
            prefill_s = lease.request.price * (1 + len(lease.request.avoid))
            overdue_at = lease.admitted_at + patience_s + PREFILL_PATIENCE * prefill_s
            if self._passed_canary_sent_at > overdue_at:
                self._recall(lease)
            elif now > overdue_at:
                self._member.is_suspect = True


def refused(member: Member, retry_after: float | None) -> None:
    """The server has answered 429 or 503: it is healthy, and has no room."""
    member.retry_after = retry_after
    member.judge(Source.REFUSALS, Verdict(State.FULL, "it answers 429 or 503 to new calls"))
    member.wake.set()
