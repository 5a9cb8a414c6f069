"""Prompts of an exact length, which share a prefix only where the trace says so."""

import secrets
from enum import StrEnum
from hashlib import shake_128
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.workloads.trace import TraceRequest

TEMPLATE_TOKENS = 64
TOKEN_IDS = range(1000, 3048)
"""Ordinary tokens in every common vocabulary."""
WORDS = np.array(
    """the of and to in is that for it as with was on be by at this from or an are not but have
    they you which one all were we when there can more if out so up what about into than them
    time only new some these two may first then any now such like our over even most made after
    """.split()  # noqa: SIM905
)
"""One token each in every common vocabulary."""


class PromptForm(StrEnum):
    TOKENS = "tokens"
    TEXT = "text"
    CHAT = "chat"

    @property
    def route(self) -> str:
        return "/v1/chat/completions" if self is PromptForm.CHAT else "/v1/completions"

    @property
    def added_tokens(self) -> int:
        """Room to leave in the context for the server's special tokens and chat template."""
        return {PromptForm.TOKENS: 0, PromptForm.TEXT: 4, PromptForm.CHAT: TEMPLATE_TOKENS}[self]


class Prompts:
    """Each instance writes other prompts, so that a run never hits the last run's cache."""

    def __init__(self, form: PromptForm, block_tokens: int) -> None:
        self._form = form
        self._block_tokens = block_tokens
        self._salt = secrets.token_hex(8)

    def fields(self, index: int, request: TraceRequest) -> dict[str, Any]:
        """The part of a request's body that holds its prompt."""
        noise = self._noise(index, request)
        if self._form is PromptForm.TOKENS:
            return {"prompt": (TOKEN_IDS.start + noise % len(TOKEN_IDS)).tolist()}
        text = " ".join(WORDS[noise % len(WORDS)].tolist())
        if self._form is PromptForm.TEXT:
            return {"prompt": text}
        return {"messages": [{"role": "user", "content": text}]}

    def _noise(self, index: int, request: TraceRequest) -> NDArray[np.uint16]:
        left = max(request.prompt_tokens, 1)
        parts = []
        for block in request.blocks:
            tokens = min(self._block_tokens, left)
            parts.append(shake_128(f"{self._salt} block {block}".encode()).digest(2 * tokens))
            left -= tokens
        parts.append(shake_128(f"{self._salt} request {index}".encode()).digest(2 * left))
        return np.frombuffer(b"".join(parts), np.uint16)
