"""Sends one tenant's lines for one model: enough to fill the engines, and few enough to hold."""

import asyncio
import heapq
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from ewsjf_ray.batches import lines, results
from ewsjf_ray.batches.gateway import Gateway
from ewsjf_ray.batches.pace import Rate
from ewsjf_ray.batches.records import Batch
from ewsjf_ray.batches.results import Result
from ewsjf_ray.batches.storage import StorageError
from ewsjf_ray.router.own_calls import Answer

WAITING_PER_ENGINE = 64
"""Lines kept in the scheduler's queue, so that it has several prefixes to share out."""
LINE_OVERHEAD_BYTES = 4096
"""Counted for each open line beside its text, so that tiny lines are bounded too."""
RETRY_PAUSES_S = (1.0, 2.0, 4.0)
"""Before each new attempt at a line that engines have failed. A dying engine fails every line that
it has, and is taken out before the last attempt. A line that itself kills engines gets no more."""
IDLE_CHECK_S = 0.25

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]
"""Starts a task whose failure ends the worker."""


class Place(NamedTuple):
    """Where a line is in the order of sending, and in its file."""

    position: int
    number: int
    start: int
    stop: int
    failures: int = 0

    @property
    def open_bytes(self) -> int:
        return self.stop - self.start + LINE_OVERHEAD_BYTES


class Source(Protocol):
    """The batch that a lane belongs to."""

    @property
    def batch(self) -> Batch: ...

    @property
    def takes_results(self) -> bool: ...

    async def read(self, places: list[Place]) -> list[bytes]: ...

    def add(self, result: Result) -> None: ...

    def input_is_damaged(self) -> None: ...


class Lane:
    """The lines of one batch for one model."""

    def __init__(self, source: Source, places: np.ndarray) -> None:
        self.source = source
        self.lines_left = len(places)
        self.paused_until = 0.0
        self.tasks: set[asyncio.Task[None]] = set()
        self._places = places
        self._next = 0
        self._returned: list[Place] = []

    @property
    def can_send(self) -> bool:
        has_lines = bool(self._returned) or self._next < len(self._places)
        return has_lines and self.source.takes_results and time.monotonic() >= self.paused_until

    def take(self) -> Place | None:
        if self._returned:
            return heapq.heappop(self._returned)
        if self._next == len(self._places):
            return None
        place = Place(self._next, *self._places[self._next].tolist())
        self._next += 1
        return place

    def put_back(self, place: Place) -> None:
        heapq.heappush(self._returned, place)


class Feed:
    def __init__(self, model: str, gateway: Gateway, rate: Rate, spawn: Spawn) -> None:
        """`rate` is the model's, over all tenants."""
        self.model = model
        self._rate = rate
        self._spawn = spawn
        self.lanes: list[Lane] = []
        self.max_open_bytes = 0
        self._gateway = gateway
        self._open_bytes = 0
        self._waiting: set[object] = set()
        self._window: int | None = None
        """The most lines that may wait, while the feed recovers from a refusal."""
        self._paused_until = 0.0
        self._changed = asyncio.Event()

    @property
    def is_throttled(self) -> bool:
        """Whether limits have just refused its lines, which more engines would not change."""
        return time.monotonic() < self._paused_until

    def add(self, lane: Lane) -> None:
        self.lanes.append(lane)
        self._changed.set()

    def remove(self, lane: Lane) -> None:
        """Its open lines are hung up on, which stops their engines."""
        self.lanes.remove(lane)
        for task in lane.tasks:
            task.cancel()

    async def run(self) -> None:
        while True:
            self._changed.clear()
            lane = self._next_lane()
            if lane and (places := self._take_what_fits(lane)):
                await self._start(lane, places)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(IDLE_CHECK_S):
                    await self._changed.wait()

    def _next_lane(self) -> Lane | None:
        """The batch that expires first shares the feed with the one that has the fewest lines left.
        So a small batch does not wait for a large one, and small ones cannot starve it either."""
        if not (able := [lane for lane in self.lanes if lane.can_send]):
            return None
        most_urgent = min(able, key=lambda lane: lane.source.batch.expires_at)
        smallest = min(able, key=lambda lane: lane.lines_left)
        return min(most_urgent, smallest, key=lambda lane: len(lane.tasks))

    def _take_what_fits(self, lane: Lane) -> list[Place]:
        if self.is_throttled:
            return []
        window = WAITING_PER_ENGINE * self._gateway.engines(self.model)
        room = min(window, self._window or window) - len(self._waiting)
        places: list[Place] = []
        open_bytes = self._open_bytes
        while len(places) < room and (place := lane.take()):
            # A line that is larger than the feed's share goes alone.
            if open_bytes and open_bytes + place.open_bytes > self.max_open_bytes:
                lane.put_back(place)
                break
            places.append(place)
            open_bytes += place.open_bytes
        return places

    async def _start(self, lane: Lane, places: list[Place]) -> None:
        try:
            texts = await lane.source.read(places)
        except StorageError:
            lane.paused_until = time.monotonic() + RETRY_PAUSES_S[-1]
            for place in places:
                lane.put_back(place)
            return
        for place, text in zip(places, texts, strict=True):
            if lane not in self.lanes:
                return
            try:
                line = lines.parse(text)
            except lines.BadLine:
                return lane.source.input_is_damaged()
            self._open(lane, place, line.custom_id, line.url, line.body_to_send())

    def _open(self, lane: Lane, place: Place, custom_id: str, url: str, body: bytes) -> None:
        def closed(task: asyncio.Task[None]) -> None:
            lane.tasks.discard(task)
            self._waiting.discard(task)
            self._open_bytes -= place.open_bytes
            self._changed.set()

        task = self._spawn(self._run_line(lane, place, custom_id, url, body))
        task.add_done_callback(closed)
        lane.tasks.add(task)
        self._waiting.add(task)
        self._open_bytes += place.open_bytes

    async def _run_line(
        self, lane: Lane, place: Place, custom_id: str, url: str, body: bytes
    ) -> None:
        batch, task = lane.source.batch, asyncio.current_task()
        request_id = results.result_id(batch.id, place.number)
        was_admitted = False

        def admitted() -> None:
            nonlocal was_admitted
            was_admitted = True
            self._waiting.discard(task)
            if self._window:
                self._window += 1
            self._changed.set()

        answer = await self._gateway.call(batch, url, body, request_id, admitted)
        if answer.retry_after is not None and not was_admitted:
            return self._back_off(lane, place, answer)
        may_pass = answer.status >= 500 or answer.status == 429
        if may_pass and place.failures < len(RETRY_PAUSES_S):
            self._waiting.add(task)
            await asyncio.sleep(RETRY_PAUSES_S[place.failures])
            return lane.put_back(place._replace(failures=place.failures + 1))
        lane.lines_left -= 1
        self._rate.count()
        lane.source.add(results.answered(request_id, custom_id, answer.status, answer.body))

    def _back_off(self, lane: Lane, place: Place, refusal: Answer) -> None:
        """Being turned away for the moment is never a result. The line goes again after the
        pause, alone, and each admission then lets one more wait."""
        lane.put_back(place)
        lane.paused_until = time.monotonic() + max(refusal.retry_after or 0, IDLE_CHECK_S)
        self._window = 1
        if refusal.status == 429:  # It would meet the tenant's other batches too.
            self._paused_until = lane.paused_until
