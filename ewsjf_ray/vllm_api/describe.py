"""Finds out what a server is: its models, its ranks, and what each rank can hold."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.plugin.ewsjf_vllm_guard import LIMITS, LIMITS_PATH
from ewsjf_ray.protocol.engine import RANK_HEADER, EngineInfo
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import load_profile, prior_profile
from ewsjf_ray.vllm_api.flags import count, normalize, scheduling_flags, template_args
from ewsjf_ray.vllm_api.probe import Probe
from ewsjf_ray.vllm_api.readings import Reading

logger = logging.getLogger("ray.serve")


async def describe(
    probe: Probe, name: str, settings: EngineSettings, *, is_managed: bool = False
) -> list[EngineInfo]:
    """One engine for each data-parallel rank, as each has its own cache, limits and LoRA slots.

    What the server does not tell is taken from `vllm_args`, and then from the profile.
    """
    models, reading = await probe.models(), await probe.reading()
    flags = normalize(settings.vllm_args)
    told: dict[str, Any] = await _limits(probe) if is_managed else {}
    if gpu := told.get("gpu"):
        profile = await asyncio.to_thread(prior_profile, settings, gpu)
    else:
        profile = load_profile(settings.profile)
    if not (reading.kv_tokens or told.get("kv_tokens")):
        logger.warning(
            "Engine %s does not tell its KV size, as with disable-log-stats. It is taken from "
            "engine.profile.",
            name,
        )
    ranks = _ranks(reading, flags)
    length = models[0].get("max_model_len")
    length = length if type(length) is int and length > 0 else None
    engine = EngineInfo(
        id=name,
        url=probe.url,
        capacity=replace(
            _capacity(flags, profile, reading, told, len(ranks)), max_model_len=length
        ),
        models=models,
        max_model_len=length,
        headers=probe.headers,
        tokenizer=settings.tokenizer or _tokenizer(settings, flags, models[0], is_managed),
        tokenizer_revision=flags.get("tokenizer-revision") or flags.get("revision"),
        chat_template=flags.get("chat-template"),
        template_args=template_args(flags),
        content_format=str(flags.get("chat-template-content-format") or "auto"),
        tokenizer_mode=str(flags.get("tokenizer-mode") or "auto"),
        drops_unused_tools=bool(flags.get("exclude-tools-when-tool-choice-none")),
        prior=profile.times if is_managed else None,
    )
    return [engine] if len(ranks) == 1 else [_as_rank(engine, rank) for rank in ranks]


def _ranks(reading: Reading, flags: Mapping[str, Any]) -> list[int]:
    if reading.kv_usage is not None:
        return sorted(reading.ranks) or [0]
    # A server that was given its rank serves that one alone.
    has_all = flags.get("data-parallel-rank") is None
    return list(range((has_all and count(flags, "data-parallel-size")) or 1))


def _as_rank(engine: EngineInfo, rank: int) -> EngineInfo:
    return replace(
        engine,
        id=f"{engine.id}-rank{rank}",
        url=f"{engine.url}#rank={rank}",
        headers=engine.headers | {RANK_HEADER: str(rank)},
        rank=rank,
    )


def _capacity(
    flags: Mapping[str, Any],
    profile: Profile,
    reading: Reading,
    told: Mapping[str, Any],
    ranks: int,
) -> Capacity:
    """Of one rank."""
    known = {name: told[name] for name in LIMITS if name in told}
    known["prefix_caching"] = reading.prefix_caching
    known["kv_tokens"] = (reading.kv_tokens or 0) // ranks or told.get("kv_tokens") or None
    capacity = replace(
        scheduling_flags(flags).capacity(profile),
        **{name: value for name, value in known.items() if value is not None},
    )
    # vLLM refuses a request past this count, so the rest wait with us.
    if most_open := count(flags, "max-num-queued-reqs", least=0):
        share = max(most_open // ranks, 1)
        capacity = replace(capacity, max_num_seqs=min(capacity.max_num_seqs, share))
    return capacity


async def _limits(probe: Probe) -> dict[str, Any]:
    response = await probe.get(LIMITS_PATH)
    return await response.json() if response.ok else {}


def _tokenizer(
    settings: EngineSettings, flags: Mapping[str, Any], model: Mapping[str, Any], is_managed: bool
) -> str | None:
    if is_managed and settings.backend == "simulated":
        return None
    # vLLM gives the path or the repository that it loaded as `root`.
    loaded = settings.model if is_managed else model.get("root")
    return flags.get("tokenizer") or (loaded if isinstance(loaded, str) else None)
