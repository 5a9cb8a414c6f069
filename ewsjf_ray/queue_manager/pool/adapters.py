"""The LoRA adapters that an admin has loaded: on every engine now, and on each that joins."""

import asyncio
import json
import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from pydantic import ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.policies.state_dir import Folder
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.pool.health import HealthChecker
from ewsjf_ray.scheduling.validation import Strict
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Probe

LOAD, UNLOAD = "/v1/load_lora_adapter", "/v1/unload_lora_adapter"
FILE = "adapters.json"
PATIENCE_S = 600

logger = logging.getLogger("ray.serve")


class Stored(Strict):
    format_version: Literal[1] = 1
    adapters: dict[str, dict[str, Any] | None]
    """The body that loaded each. Null once it is unloaded, for an engine that was away."""


class Answer(NamedTuple):
    status: int
    content_type: str
    body: bytes


class Adapters:
    def __init__(self, state_dir: str) -> None:
        self._folder = Folder(state_dir)
        self._wanted: dict[str, dict[str, Any] | None] = {}
        self._lock = asyncio.Lock()

    async def load(self) -> None:
        try:
            content = await asyncio.to_thread(self._folder.read, FILE)
            self._wanted = Stored.model_validate_json(content).adapters
        except FileNotFoundError:
            pass
        except (OSError, ValidationError) as error:
            cause = describe(error) if isinstance(error, ValidationError) else error
            raise ValueError(f"state_dir: cannot read {self._folder}/{FILE}: {cause}") from None

    async def bring_up_to_date(self, engine: EngineInfo, probe: Probe) -> EngineInfo:
        """One that fails to load an adapter joins all the same, and gets no calls for it."""
        async with self._lock:
            changes = [
                (LOAD, body) if body else (UNLOAD, {"lora_name": name})
                for name, body in self._wanted.items()
                if bool(body) != (name in engine.adapters)
            ]
            for path, body in changes:
                if (answer := await _ask(probe, path, body)).status != 200:
                    said = (engine.id, answer.status, path, body["lora_name"])
                    logger.warning("Engine %s answers %d to %s of %r.", *said)
            return replace(engine, models=await probe.models()) if changes else engine

    async def change(
        self, path: str, body: dict[str, Any], checkers: Mapping[str, HealthChecker]
    ) -> Answer:
        """An engine's own answer: the first refusal, if there is one."""
        async with self._lock:
            if not (engines := list(checkers.values())):
                raise RequestError(Outcome.NO_ENGINE, "No engine is ready.")
            name, loads = body["lora_name"], path == LOAD
            have = [each for each in engines if name in each.engine.adapters]
            lack = [each for each in engines if each not in have]
            asked = (engines if body.get("load_inplace") else lack) if loads else have
            # With nothing to do, an engine says so in its own words.
            answers = await _ask_all(asked or engines[:1], path, body)
            refusal = next((answer for answer in answers if answer.status != 200), None)
            if refusal and loads:
                await _ask_all(lack, UNLOAD, {"lora_name": name})
            elif not refusal or self._wanted.get(name):
                self._wanted[name] = body if loads else None
                await self._store()
            await asyncio.gather(*(each.read_models() for each in engines))
            return refusal or answers[0]

    async def _store(self) -> None:
        content = Stored(adapters=self._wanted).model_dump_json(indent=2) + "\n"
        try:
            await asyncio.to_thread(self._folder.write, FILE, content.encode())
        except Exception as error:  # Each fsspec backend has errors of its own.
            logger.error("The adapters will not survive a restart: %s", error)


async def _ask_all(
    engines: Collection[HealthChecker], path: str, body: dict[str, Any]
) -> list[Answer]:
    return await asyncio.gather(*(_ask(each.probe, path, body) for each in engines))


async def _ask(probe: Probe, path: str, body: Mapping[str, Any]) -> Answer:
    try:
        async with asyncio.timeout(PATIENCE_S):
            response = await probe.post(path, body)
        kind = response.headers.get("Content-Type", "text/plain")
        return Answer(response.status, kind, await response.read())
    except NO_ANSWER:
        error = {"message": "An engine did not answer.", "type": "api_error", "code": "engine_lost"}
        return Answer(502, "application/json", json.dumps({"error": error}).encode())
