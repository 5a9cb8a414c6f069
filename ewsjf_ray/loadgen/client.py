"""The load client. A request leaves on time, however many are outstanding, unless the trace makes
it wait for other replies."""

import asyncio
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import orjson

from ewsjf_ray.learning.timings import Timings, cached_share, objective_columns
from ewsjf_ray.loadgen.call import INTERRUPTED, Call
from ewsjf_ray.loadgen.prompts import PromptForm, Prompts
from ewsjf_ray.loadgen.server import Server
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.workloads.trace import Followers, Trace, TraceRequest

CATCH_UP_S = 0.01
"""How long sending may keep the streams from being read."""


@dataclass(frozen=True, slots=True)
class Options:
    form: PromptForm = PromptForm.TOKENS
    priority: bool = False
    """Send the prompt's length as vLLM's `priority`."""
    ignore_eos: bool = True


class Replay:
    """One run of a trace. What was sent can be read even if `run` was cancelled."""

    def __init__(self, trace: Trace, server: Server, options: Options | None = None) -> None:
        self.trace = trace
        self.server = server
        self.options = options or Options()
        self.calls: list[Call] = []
        self.sent: list[TraceRequest] = []
        """One of each for every request that has been sent, in that order."""
        self._prompts = Prompts(self.options.form, trace.block_tokens)
        self._origin = 0.0

    async def run(self, on_end: Callable[[Call], None] = lambda call: None) -> None:
        allow_many_sockets()
        try:
            async with asyncio.timeout(self.trace.stop_at if self.trace.measured_s else None):
                await self._send_all(on_end)
        except TimeoutError:
            for call in self.calls:
                if call.failure == INTERRUPTED:
                    call.failure = None

    async def _send_all(self, on_end: Callable[[Call], None]) -> None:
        requests, followers = self.trace.requests, Followers(self.trace)

        async def send(index: int, call: Call, body: bytes) -> None:
            self.calls.append(call)
            self.sent.append(requests[index])
            await call.send(
                session, self.server, self.options.form.route, body, _class_header(requests[index])
            )
            on_end(call)
            for follower in followers.freed_by(index):
                tasks.create_task(follow(follower))

        async def follow(index: int) -> None:
            call = Call(time.perf_counter() + requests[index].pause_s)
            body = self.body(index)
            await asyncio.sleep(call.due_at - time.perf_counter())
            # With no pause, the time to write the body is the client's, and not a delay.
            call.due_at = max(call.due_at, time.perf_counter())
            await send(index, call, body)

        async with self.server.session() as session, asyncio.TaskGroup() as tasks:
            woke_at = self._origin = time.perf_counter()
            for index, request in enumerate(requests):
                if request.after:
                    continue
                body = self.body(index)
                if not index and not self.trace.measured_s:
                    self._origin = time.perf_counter() - request.arrived_at
                call = Call(self._origin + request.arrived_at)
                # Overdue requests leave together. At one for each turn of a busy event loop,
                # the client would never catch up.
                now = time.perf_counter()
                if now < call.due_at or now > woke_at + CATCH_UP_S:
                    await asyncio.sleep(call.due_at - now)
                    woke_at = time.perf_counter()
                tasks.create_task(send(index, call, body))

    def body(self, index: int) -> bytes:
        request = self.trace.requests[index]
        body = {
            "model": self.server.model,
            **self._prompts.fields(index, request),
            "max_tokens": max(request.output_tokens, 1),
            "temperature": 0,
            "stream": True,
            "stream_options": {"include_usage": True},
        }
        if request.sequences > 1 and request.prompts == 1:
            body["n"] = request.sequences
        if self.options.ignore_eos:
            body["ignore_eos"] = True
        if self.options.priority:
            body["priority"] = request.prompt_tokens
        return orjson.dumps(body)

    def timings(self) -> Timings:
        """A request arrives when it was due, so a slow client cannot flatter the server."""
        warm_at = self._origin + self.trace.warm_up_s
        pairs = zip(self.calls, self.sent, strict=True)
        kept = [(call, sent) for call, sent in pairs if not call.finished_at < warm_at]
        calls = [call for call, _ in kept]
        times = np.array([(c.due_at, c.first_token_at, c.finished_at) for c in calls], np.float64)
        arrived_at, first_token_at, finished_at = times.reshape(-1, 3).T
        seconds = None
        if self.trace.measured_s:
            # What still waits at the end has waited at least until then.
            ended_at = min(self._origin + self.trace.stop_at, time.perf_counter())
            waiting = np.array([call.failure in (None, INTERRUPTED) for call in calls], np.bool_)
            first_token_at = np.where(waiting, np.fmin(first_token_at, ended_at), first_token_at)
            seconds = max(ended_at - warm_at, 0)
        prompts = np.array([sent.prompt_tokens for _, sent in kept], np.int64)
        copies = np.array(
            [sent.sequences if sent.prompts == 1 else 1 for _, sent in kept], np.int64
        )
        outputs = (
            np.array([c.counted("completion_tokens", c.chunks) for c in calls], np.int64) // copies
        )
        failed = np.array([call.failure is not None for call in calls], np.bool_)
        cached = cached_share(prompts, np.array([c.cached_tokens for c in calls], np.float64))
        return Timings(
            prompt_tokens=prompts,
            output_tokens=outputs,
            arrived_at=arrived_at,
            first_token_at=first_token_at,
            finished_at=finished_at,
            seconds=seconds,
            cached_share=cached,
            failed=failed,
            **objective_columns([sent for _, sent in kept]),
        )


def _class_header(request: TraceRequest) -> dict[str, str]:
    """A recorded trace knows each request's priority class, and a Router reads it from here."""
    is_default = request.priority is Priority.NORMAL
    return {} if is_default else {"x-ewsjf-priority": request.priority.name.lower()}


async def replay(trace: Trace, server: Server, options: Options | None = None) -> Replay:
    run = Replay(trace, server, options)
    await run.run()
    return run


def allow_many_sockets() -> None:
    """Raises the limit on open files, which is often 1,024: each waiting request holds one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS refuses its own hard limit.
    for limit in (hard, max(soft, 10_240)):
        with suppress(ValueError, OSError):
            return resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
