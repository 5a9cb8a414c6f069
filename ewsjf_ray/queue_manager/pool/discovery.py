"""Asks Serve for the running replicas of an Engine deployment."""

import asyncio
import logging
from typing import TYPE_CHECKING, NamedTuple

from ewsjf_ray.protocol.engine import EngineInfo

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

TIMEOUT_S = 3.0

logger = logging.getLogger("ray.serve")


class Found(NamedTuple):
    engines: dict[str, EngineInfo]
    is_all: bool


async def discover(handle: "DeploymentHandle", known: int) -> Found:
    from ray.serve.exceptions import DeploymentUnavailableError

    try:
        # Not Serve's own timeout: on Python 3.11 its `wait_for` can swallow a cancellation.
        async with asyncio.timeout(TIMEOUT_S):
            answers = await handle.broadcast("describe").results_async(return_exceptions=True)
        is_all = True
    except DeploymentUnavailableError:
        answers, is_all = [], True
    except Exception as error:
        # A broadcast has no result while one replica hangs. Single calls reach the others.
        logger.debug("The discovery of the engines gave no result: %r", error)
        answers = await asyncio.gather(*(_ask_one(handle) for _ in range(2 * known + 4)))
        is_all = False
    return Found({each.id: each for each in answers if type(each) is EngineInfo}, is_all)


async def _ask_one(handle: "DeploymentHandle") -> object:
    response = handle.describe.remote()
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await response
    except Exception:
        response.cancel()
        return None
