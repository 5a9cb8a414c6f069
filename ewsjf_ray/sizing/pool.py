"""Runs each model's sizer away from the event loop, and finds it a tokenizer."""

import asyncio
import logging
import time
from bisect import bisect
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.sizing import bodies
from ewsjf_ray.sizing.bodies import Json
from ewsjf_ray.sizing.estimate import TYPICAL_MODEL, WORD_COUNT, Estimator
from ewsjf_ray.sizing.multipart import form_fields
from ewsjf_ray.sizing.sizer import Size, Sizer
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

INLINE_BYTES = 1024
"""Up to here, sizing costs the loop less than handing it to a thread does."""
POOL_BYTES = (4 * 1024, 256 * 1024)
"""Bodies are split at these sizes among pools, so that none waits behind far longer ones."""
LOAD_PATIENCE_S = 3.0

Resolver = Callable[[object], tuple[str | None, str | None]]
"""From a body's `model` to the application's name for it, and the adapter."""
T = TypeVar("T")


class SizingPool:
    def __init__(self, models: Mapping[str, Settings], resolve: Resolver) -> None:
        self._resolve = resolve
        self._sizers = {
            name: Sizer(Estimator(WORD_COUNT if s.engine.backend == "simulated" else TYPICAL_MODEL))
            for name, s in models.items()
        }
        self._pools = [ThreadPoolExecutor(threads, "sizing") for threads in (1, 2, 1)]
        self._loading: dict[str, asyncio.Future[None]] = {}
        self._patient_until = 0.0

    def method(self, model: str) -> str:
        sizer = self._sizers.get(model)
        return "exact" if sizer and sizer.tokenizer else "estimate"

    def set_hash_key(self, key: bytes) -> None:
        for sizer in self._sizers.values():
            sizer.hash_key = key

    def engine_up(self, model: str, engine: EngineInfo) -> None:
        """A tokenizer that failed to load is tried again with each engine."""
        sizer = self._sizers[model]
        if engine.max_model_len:
            sizer.context_length = max(sizer.context_length or 0, engine.max_model_len)
        if engine.tokenizer and not sizer.tokenizer and model not in self._loading:
            self._patient_until = time.monotonic() + LOAD_PATIENCE_S
            load = asyncio.to_thread(_load, sizer, engine.tokenizer, engine)
            self._loading[model] = loading = asyncio.ensure_future(load)
            loading.add_done_callback(lambda _: self._loading.pop(model))

    async def size(
        self,
        route: Format,
        body: bytes,
        content_type: str,
        settings: Settings,
        default_model: str | None = None,
    ) -> Size:
        if self._loading and (patience := self._patient_until - time.monotonic()) > 0:
            await asyncio.wait(self._loading.values(), timeout=patience)

        def work() -> Size:
            given = _fields(route, body, content_type, settings)
            model, adapter = self._resolve(given.get("model"))
            if (model := default_model if model is None else model) is None:
                return Size(body, 0)
            size = self._sizers[model].size(route, body, settings, given)
            size.model, size.adapter = model, adapter
            return size

        return await self._run(work, len(body))

    async def model_named_in(self, body: bytes, settings: Settings) -> object:
        return await self._run(lambda: _fields(None, body, "", settings).get("model"), len(body))

    def learn(self, size: Size, true_tokens: int | None) -> None:
        if size.features and true_tokens and size.model is not None:
            self._sizers[size.model].estimator.learn(size.features, true_tokens)

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)

    async def _run(self, work: Callable[[], T], body_bytes: int) -> T:
        if body_bytes <= INLINE_BYTES:
            return work()
        return await asyncio.wrap_future(self._pools[bisect(POOL_BYTES, body_bytes)].submit(work))


def _fields(route: Format | None, body: bytes, content_type: str, settings: Settings) -> Json:
    if route is Format.AUDIO:
        return form_fields(body, content_type)
    return bodies.parse(body, settings.limits.max_json_depth)


def _load(sizer: Sizer, source: str, engine: EngineInfo) -> None:
    try:
        sizer.tokenizer = Tokenizer.load(
            source, engine.tokenizer_revision, engine.chat_template, engine.template_args
        )
    except Exception as error:  # `tokenizers` raises the bare class.
        logger.warning(
            "Prompt sizes are estimates, as the tokenizer %s did not load: %s", source, error
        )
    else:
        logger.info("Prompts are sized with the tokenizer %s.", source)
