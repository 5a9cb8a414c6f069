"""Asks Serve for the running replicas of an Engine deployment."""

import asyncio
import logging
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

from ewsjf_ray.protocol.engine import EngineInfo

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

TIMEOUT_S = 3.0

logger = logging.getLogger("ray.serve")


class Found(NamedTuple):
    engines: dict[str, EngineInfo]
    """By the replica's name."""
    is_all: bool
    """False if a replica that is missing here may just have been slow to answer."""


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
    return Found({each.name: each for each in answers if _is_current(each)}, is_all)


def _is_current(answer: object) -> TypeGuard[EngineInfo]:
    """A replica of an earlier release has fewer fields. The Routers tell us of those."""
    return type(answer) is EngineInfo and hasattr(answer, "rank")


async def _ask_one(handle: "DeploymentHandle") -> object:
    response = handle.describe.remote()
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await response
    except Exception:
        response.cancel()
        return None
