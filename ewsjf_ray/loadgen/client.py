"""The load client. It is open loop: a request leaves on time, however many are outstanding."""

import asyncio
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import orjson

from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.loadgen.call import Call
from ewsjf_ray.loadgen.prompts import PromptForm, Prompts
from ewsjf_ray.loadgen.server import Server
from ewsjf_ray.workloads.trace import Trace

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
        """One for each request that has been sent, in the trace's order."""
        self._prompts = Prompts(self.options.form, trace.block_tokens)

    async def run(self, on_end: Callable[[Call], None] = lambda call: None) -> None:
        allow_many_sockets()
        requests = self.trace.requests

        async def send(call: Call, body: bytes) -> None:
            self.calls.append(call)
            await call.send(session, self.server, self.options.form.route, body)
            on_end(call)

        async with self.server.session() as session, asyncio.TaskGroup() as tasks:
            origin, woke_at = None, time.perf_counter()
            for index, request in enumerate(requests):
                body = self.body(index)
                if origin is None:
                    origin = time.perf_counter() - request.arrived_at
                call = Call(origin + request.arrived_at)
                # Overdue requests leave together, as one a turn never catches up on a busy loop.
                now = time.perf_counter()
                if now < call.due_at or now > woke_at + CATCH_UP_S:
                    await asyncio.sleep(call.due_at - now)
                    woke_at = time.perf_counter()
                tasks.create_task(send(call, body))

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
        if self.options.ignore_eos:
            body["ignore_eos"] = True
        if self.options.priority:
            body["priority"] = request.prompt_tokens
        return orjson.dumps(body)

    def timings(self) -> Timings:
        """A request arrives when it was due, so a slow client cannot flatter the server."""
        calls = self.calls
        times = np.array([(c.due_at, c.first_token_at, c.finished_at) for c in calls], np.float64)
        arrived_at, first_token_at, finished_at = times.reshape(-1, 3).T
        prompts = [request.prompt_tokens for request in self.trace.requests[: len(calls)]]
        outputs = [call.counted("completion_tokens", call.chunks) for call in calls]
        return Timings(
            np.array(prompts, np.int64),
            np.array(outputs, np.int64),
            arrived_at,
            first_token_at,
            finished_at,
        )


async def replay(trace: Trace, server: Server, options: Options | None = None) -> Replay:
    run = Replay(trace, server, options)
    await run.run()
    return run


def allow_many_sockets() -> None:
    """Each waiting request holds one, and the usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS refuses its own hard limit.
    for limit in (hard, max(soft, 10_240)):
        with suppress(ValueError, OSError):
            return resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
