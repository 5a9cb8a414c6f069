"""Runs each model's sizer away from the event loop, and finds it a tokenizer."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ewsjf_ray.config import MIB, Settings
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.sizing import bodies
from ewsjf_ray.sizing.bodies import Json
from ewsjf_ray.sizing.estimate import TYPICAL_MODEL, WORD_COUNT, Estimator
from ewsjf_ray.sizing.multipart import form_fields
from ewsjf_ray.sizing.reading.chat import Dialect
from ewsjf_ray.sizing.size import Size
from ewsjf_ray.sizing.sizer import Method, Sizer
from ewsjf_ray.sizing.tokenizer import RenderingFlags, Tokenizer
from ewsjf_ray.sizing.turns import Job, Turns
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

INLINE_BYTES = 1024
"""Up to here, sizing costs the loop less than handing it to a thread does."""
CLASS_BYTES = (4 * 1024, 256 * 1024, 16 * MIB)
OPEN_AT_ONCE = (2, 16, 16, 4)
"""How many bodies up to each of those sizes, and above them, are read at once, in turns."""
LOAD_PATIENCE_S = 3.0
"""How long calls wait for a tokenizer to load, before they are estimated."""

Resolver = Callable[[object], tuple[str | None, str | None]]
"""From a body's `model` to the application's name for it, and the adapter."""
TokenizerSource = tuple[str, str | None, RenderingFlags]
"""The arguments of `Tokenizer.load`."""
T = TypeVar("T")


class SizingPool:
    def __init__(self, models: Mapping[str, Settings], resolve: Resolver) -> None:
        self._resolve = resolve
        self._sizers = {
            name: Sizer(Estimator(WORD_COUNT if s.engine.backend == "simulated" else TYPICAL_MODEL))
            for name, s in models.items()
        }
        self._threads = [ThreadPoolExecutor(threads, "sizing") for threads in OPEN_AT_ONCE]
        self._turns = Turns()
        self._sources: dict[str, TokenizerSource] = {}
        """For each model, the tokenizer that is loaded or loading."""
        self._loading: set[asyncio.Task[None]] = set()
        self._patient_until = 0.0

    def method(self, model: str) -> Method:
        sizer = self._sizers.get(model)
        return sizer.method if sizer else "estimate"

    def set_hash_key(self, key: bytes) -> None:
        for sizer in self._sizers.values():
            sizer.hash_key = key

    def engine_up(self, model: str, engine: EngineInfo) -> None:
        """Follows the newest engine, as a roll may bring another template or tokenizer."""
        sizer = self._sizers[model]
        if engine.max_model_len:
            sizer.context_length = max(sizer.context_length or 0, engine.max_model_len)
        sizer.base_names |= {entry["id"] for entry in engine.models} - engine.adapters
        if not engine.tokenizer:
            return
        source = (engine.tokenizer, engine.tokenizer_revision, _rendering_flags(engine))
        if source != self._sources.get(model):
            self._sources[model] = source
            if not sizer.tokenizer:
                self._patient_until = time.monotonic() + LOAD_PATIENCE_S
            loading = asyncio.create_task(self._load(model, source))
            self._loading.add(loading)
            loading.add_done_callback(self._loading.discard)

    async def size(
        self,
        route: Format,
        body: bytes,
        content_type: str,
        settings: Settings,
        default_model: str | None = None,
    ) -> Size:
        """Cancelling this ends the work too."""
        if self._loading and (patience := self._patient_until - time.monotonic()) > 0:
            await asyncio.wait(self._loading, timeout=patience)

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

    def dialect(self, model: str) -> Dialect:
        """How this model's engines read a conversation."""
        tokenizer = self._sizers[model].tokenizer
        return tokenizer.dialect if tokenizer else Dialect()

    def learn(self, size: Size, true_tokens: int | None) -> None:
        if true_tokens and size.model is not None:
            self._sizers[size.model].learn(size, true_tokens)

    def close(self) -> None:
        for threads in self._threads:
            threads.shutdown(wait=False, cancel_futures=True)

    async def _run(self, work: Callable[[], T], body_bytes: int) -> T:
        if body_bytes <= INLINE_BYTES:
            return work()
        job = Job()

        def in_turns() -> T:
            with self._turns.taken_by(job):
                return work()

        threads = self._threads[bisect_left(CLASS_BYTES, body_bytes)]
        try:
            return await asyncio.wrap_future(threads.submit(in_turns))
        except asyncio.CancelledError:
            self._turns.abandon(job)
            raise

    async def _load(self, model: str, source: TokenizerSource) -> None:
        try:
            tokenizer = await asyncio.to_thread(Tokenizer.load, *source)
        except Exception as error:  # `tokenizers` raises the bare class.
            logger.warning("Prompts are not sized with the tokenizer %s: %s", source[0], error)
            tokenizer = None
        if self._sources.get(model) is not source:
            return
        if tokenizer:
            logger.info("Prompts are sized with the tokenizer %s.", source[0])
            self._sizers[model].tokenizer = tokenizer
        else:
            # The next engine to join makes us try again.
            del self._sources[model]


def _fields(route: Format | None, body: bytes, content_type: str, settings: Settings) -> Json:
    if route is Format.AUDIO:
        return form_fields(body, content_type)
    return bodies.parse(body, settings.limits.max_json_depth)


def _rendering_flags(engine: EngineInfo) -> RenderingFlags:
    return RenderingFlags(
        chat_template=engine.chat_template,
        template_args=engine.template_args,
        content_format=engine.content_format,
        tokenizer_mode=engine.tokenizer_mode,
        drops_unused_tools=engine.drops_unused_tools,
    )
