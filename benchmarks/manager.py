"""The queue manager's CPU time for a request, under Serve: `python -m benchmarks.manager`.

This process stands in for the Routers. It sends the sizes of the mixed workload, gives each request
its first token and its end a moment after its grant, and sends the next.
"""

import asyncio
import os
import time
from contextlib import ExitStack
from itertools import count, cycle

import psutil
import ray
import typer
import uvloop
from ray import serve

from benchmarks.output import heading, row
from ewsjf_ray.config import LimitSettings
from ewsjf_ray.protocol.messages import Acquire, Finish
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.link.connection import ManagerLink
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.workloads.generators import mixed
from tests.harness import RayCluster
from tests.router.scripted_engine import ScriptedEngines

ENGINES, ROUTERS = 16, 2
PREFILL_S, DECODE_S = 0.002, 0.02
WARM_UP_S = 5


async def requests_per_cpu_second(address, manager: psutil.Process, clients: int, seconds: float):
    sizes, ids, done = cycle(mixed(10_000, 1, 0).requests), count(), 0

    async def where():
        return address

    async def client(tickets: Tickets) -> None:
        nonlocal done
        while True:
            size, granted = next(sizes), asyncio.Event()
            ticket = tickets.issue(time.monotonic(), granted.set, print)
            blocks = tuple(next(ids) for _ in range(size.prompt_tokens // 128))
            who = ("", "default", Priority.NORMAL, 4 * size.prompt_tokens)
            tickets.ask(
                ticket, Acquire(ticket.id, 0.0, *who, Sizes(size.prompt_tokens, blocks=blocks))
            )
            await granted.wait()
            await asyncio.sleep(PREFILL_S)
            tickets.first_token(ticket)
            await asyncio.sleep(DECODE_S)
            age = time.monotonic() - ticket.arrived_at
            end = Finish(
                id=ticket.id,
                outcome=Outcome.COMPLETED,
                model="",
                tenant="default",
                seconds=age,
                first_token_after=age - DECODE_S,
                prompt_tokens=size.prompt_tokens,
                output_tokens=size.output_tokens,
            )
            tickets.finish(ticket, end)
            done += 1

    routers = [Tickets(LimitSettings(), lambda _: None) for _ in range(ROUTERS)]
    works = [ManagerLink(tickets, where).run() for tickets in routers]
    works += [client(routers[number % ROUTERS]) for number in range(clients)]
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(work) for work in works]
        await asyncio.sleep(WARM_UP_S)
        cpu_s, done = -sum(manager.cpu_times()[:2]), 0
        await asyncio.sleep(seconds)
        cpu_s += sum(manager.cpu_times()[:2])
        for task in tasks:
            task.cancel()
    return done / seconds, done / cpu_s


def main(seconds: float = 15) -> None:
    with ExitStack() as stack:
        urls = [
            url for _ in range(ENGINES // 2) for url in stack.enter_context(ScriptedEngines()).urls
        ]
        cluster = stack.enter_context(RayCluster())
        app = stack.enter_context(cluster.serve({"engine": {"backend": "external", "urls": urls}}))
        os.environ.update(cluster.env)
        with ray.init(cluster.address, log_to_driver=False):
            handle = serve.get_app_handle(app.name).queue_manager.remote().result()
            address = handle.address.remote().result()
        manager = psutil.Process(app.replicas("QueueManager")[0]["pid"])
        heading(f"{ENGINES} engines", "open requests", "requests/s", "for each CPU second")
        for clients in (16, 128, 1024):
            rates = uvloop.run(requests_per_cpu_second(address, manager, clients, seconds))
            row(clients, *(f"{rate:,.0f}" for rate in rates))


if __name__ == "__main__":
    typer.run(main)
