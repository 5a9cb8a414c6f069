"""Runs the queue manager's heavy thinking elsewhere. A thread would hold the GIL against grants."""

import asyncio
from collections.abc import Callable
from typing import Any

import ray

TIMEOUT_S = 300


@ray.remote(num_cpus=0)
def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


async def offload(function: Callable[..., Any], *args: Any) -> Any:
    """Runs it as a Ray task that books no CPU, so that a full cluster cannot hold it up."""
    if not ray.is_initialized():
        return await asyncio.to_thread(function, *args)
    async with asyncio.timeout(TIMEOUT_S):
        return await _call.options(name=function.__name__.strip("_")).remote(function, *args)
