"""Drives the scheduler on the event loop: a request waits here until it has a lease."""

import asyncio
import math
import time

from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler

Waiter = asyncio.Future[Lease | None]


class Dispatcher:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._waiters: dict[Request, Waiter] = {}
        self._leases: dict[Request, Lease] = {}
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf

    def enter(self, request: Request) -> None:
        """Whatever happens next, call `leave`."""
        self._waiters[request] = asyncio.get_running_loop().create_future()
        self._scheduler.submit(request, time.monotonic())

    async def lease(self, request: Request, until: float) -> Lease | None:
        """None if the request was turned away, or `until` came first."""
        waiter = self._waiters[request]
        self.dispatch()
        if waiter.done():
            return waiter.result()
        loop = asyncio.get_running_loop()
        timer = loop.call_later(until - time.monotonic(), self._turn_away, request)
        try:
            return await waiter
        finally:
            timer.cancel()

    def first_token(self, lease: Lease) -> None:
        self._scheduler.first_token(lease, time.monotonic())
        self.dispatch()

    def leave(self, request: Request, output_tokens: int | None = None) -> None:
        """Gives up the request's place in the queue, or its lease. A second call does nothing."""
        if self._waiters.pop(request, None) is None:
            return
        if lease := self._leases.pop(request, None):
            self._scheduler.release(lease, time.monotonic(), output_tokens)
        else:
            self._scheduler.cancel(request, time.monotonic())
        self.dispatch()

    def turn_all_away(self) -> None:
        for request in self._waiters:
            self._turn_away(request)

    def dispatch(self) -> None:
        now = time.monotonic()
        for lease in self._scheduler.dispatch(now):
            # Kept here because the waiter may be cancelled before it sees its lease.
            self._leases[lease.request] = lease
            if not (waiter := self._waiters[lease.request]).done():
                waiter.set_result(lease)
        if self._scheduler.wake_at < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_at = self._scheduler.wake_at
            # uvloop rounds to milliseconds, and an early alarm would only be set again.
            delay = self._alarm_at - now + 0.001
            self._alarm = asyncio.get_running_loop().call_later(delay, self._wake)

    def _wake(self) -> None:
        self._alarm, self._alarm_at = None, math.inf
        self.dispatch()

    def _turn_away(self, request: Request) -> None:
        if not (waiter := self._waiters[request]).done():
            self._scheduler.cancel(request, time.monotonic())
            waiter.set_result(None)
