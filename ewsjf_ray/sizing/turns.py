"""Shares the CPU among the threads that size bodies, and stops those that should not go on.

Sizing calls `checkpoint()` in every loop. There a thread that has had much time gives way to one
that has had little, and one whose client has left, or whose time is up, ends.
"""

import heapq
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from math import inf, log

RUNNING_AT_ONCE = 2
"""Each running thread competes with the event loop for the interpreter, and so with every token."""
CHECK_EVERY_S = 0.005
FIRST_LEVEL_S = 0.02
LEVEL_GROWTH = 4


class Abandoned(BaseException):
    """No one waits for the result any more. Like a cancellation, it passes `except Exception`."""


class TooCostly(Exception):
    """Reading this body closely would take more time or memory than it is allowed."""


@dataclass(eq=False)
class Job:
    abandoned: bool = False
    may_run: threading.Event = field(default_factory=threading.Event)


class Turns:
    """A multilevel feedback queue: the jobs that have used least time go first, oldest first.

    So a quick body never waits for a slow one to finish, whatever their sizes in bytes.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._free = RUNNING_AT_ONCE
        self._waiting: list[tuple[int, int, Job]] = []
        self._arrivals = count()

    @contextmanager
    def taken_by(self, job: Job) -> Iterator[None]:
        """Waits for the first turn. Inside, this thread's checkpoints act for `job`."""
        turn = _Turn(self, job, next(self._arrivals), time.thread_time())
        with self._lock:
            if self._free:
                self._free -= 1
                job.may_run.set()
            else:
                heapq.heappush(self._waiting, (0, turn.arrival, job))
        job.may_run.wait()
        _thread.turn = turn
        try:
            if job.abandoned:
                raise Abandoned
            yield
        finally:
            _thread.turn = None
            with self._lock:
                if self._waiting:
                    heapq.heappop(self._waiting)[-1].may_run.set()
                else:
                    self._free += 1

    def abandon(self, job: Job) -> None:
        """Ends the job at its next checkpoint. If it is waiting, it is the next to run."""
        with self._lock:
            job.abandoned = True
            self._waiting = [
                (-1 if each is job else level, arrival, each)
                for level, arrival, each in self._waiting
            ]
            heapq.heapify(self._waiting)

    def give_way(self, job: Job, arrival: int, used_s: float) -> None:
        """Waits while other jobs have a better claim to this job's turn."""
        level = int(log(1 + used_s / FIRST_LEVEL_S, LEVEL_GROWTH))
        with self._lock:
            if not job.abandoned:
                job.may_run.clear()
                heapq.heappushpop(self._waiting, (level, arrival, job))[-1].may_run.set()
        job.may_run.wait()
        if job.abandoned:
            raise Abandoned


@dataclass(frozen=True, slots=True)
class _Turn:
    turns: Turns
    job: Job
    arrival: int
    cpu_at_start: float


class _Thread(threading.local):
    turn: _Turn | None = None
    next_check = 0.0
    cpu_deadline = inf


_thread = _Thread()


def checkpoint() -> None:
    """May wait for another turn, and may raise Abandoned or TooCostly."""
    if time.monotonic() < _thread.next_check:
        return
    cpu_now = time.thread_time()
    if turn := _thread.turn:
        turn.turns.give_way(turn.job, turn.arrival, used_s=cpu_now - turn.cpu_at_start)
    if cpu_now > _thread.cpu_deadline:
        raise TooCostly
    _thread.next_check = time.monotonic() + CHECK_EVERY_S


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """Inside, a checkpoint raises TooCostly once this thread has used that much CPU time."""
    _thread.cpu_deadline = time.thread_time() + seconds
    try:
        yield
    finally:
        _thread.cpu_deadline = inf
