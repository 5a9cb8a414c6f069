"""What the handlers of one Router's queued requests share."""

import asyncio
from dataclasses import dataclass, field

from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.router.settings import LiveSettings
from ewsjf_ray.router.tracing import Tracing, tracing_from_environment
from ewsjf_ray.sizing.pool import SizingPool


@dataclass(frozen=True, slots=True)
class Queued:
    settings: LiveSettings
    sizing: SizingPool
    tickets: Tickets
    engines: EngineClient
    tracing: Tracing = field(default_factory=tracing_from_environment)
    request_ids: set[str] = field(default_factory=set)
    """Of the calls that are on engines."""
    in_background: set[asyncio.Task[None]] = field(default_factory=set)

    async def close(self) -> None:
        """Waits for the responses that run in the background, and sends the last spans."""
        await asyncio.gather(*self.in_background, return_exceptions=True)
        await self.tracing.close()
