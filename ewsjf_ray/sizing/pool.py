"""Runs the sizer away from the event loop, and finds it a tokenizer."""

import asyncio
import logging
import time
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.sizing.estimate import TYPICAL_MODEL, WORD_COUNT, Estimator
from ewsjf_ray.sizing.sizer import Size, Sizer
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

INLINE_BYTES = 1024
"""Up to here, sizing costs the loop less than handing it to a thread does."""
POOL_BYTES = (4 * 1024, 256 * 1024)
"""Bodies are split at these sizes among pools, so that none waits behind far longer ones."""
LOAD_PATIENCE_S = 3.0


class SizingPool:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        simulated = settings.engine.backend == "simulated"
        self._sizer = Sizer(Estimator(WORD_COUNT if simulated else TYPICAL_MODEL))
        self._pools = [ThreadPoolExecutor(threads, "sizing") for threads in (1, 2, 1)]
        self._loading: asyncio.Future[None] | None = None
        self._patient_until = 0.0

    @property
    def method(self) -> str:
        return "exact" if self._sizer.tokenizer else "estimate"

    def engine_up(self, engine: EngineInfo) -> None:
        """A tokenizer that failed to load is tried again with each engine."""
        if engine.max_model_len:
            self._sizer.context_length = max(self._sizer.context_length or 0, engine.max_model_len)
        if engine.tokenizer and not self._sizer.tokenizer and not self._is_loading():
            self._patient_until = time.monotonic() + LOAD_PATIENCE_S
            self._loading = asyncio.ensure_future(
                asyncio.to_thread(self._load, engine.tokenizer, engine)
            )

    async def size(self, route: Format, body: bytes) -> Size:
        if self._loading and self._is_loading():
            await asyncio.wait([self._loading], timeout=self._patient_until - time.monotonic())
        if len(body) <= INLINE_BYTES:
            return self._sizer.size(route, body, self.settings)
        pool = self._pools[bisect(POOL_BYTES, len(body))]
        return await asyncio.wrap_future(pool.submit(self._sizer.size, route, body, self.settings))

    def learn(self, size: Size, true_tokens: int | None) -> None:
        if size.features and true_tokens:
            self._sizer.estimator.learn(size.features, true_tokens)

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)

    def _is_loading(self) -> bool:
        return self._loading is not None and not self._loading.done()

    def _load(self, source: str, engine: EngineInfo) -> None:
        try:
            tokenizer = Tokenizer.load(
                source, engine.tokenizer_revision, engine.chat_template, engine.template_args
            )
        except Exception as error:  # `tokenizers` raises the bare class.
            logger.warning(
                "Prompt sizes are estimates, as the tokenizer %s did not load: %s", source, error
            )
        else:
            self._sizer.tokenizer = tokenizer
            logger.info("Prompts are sized with the tokenizer %s.", source)
