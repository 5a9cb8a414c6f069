"""A model's own tokenizer and renderer, from a folder or the Hugging Face Hub."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import tokenizers

from ewsjf_ray.sizing.bodies import as_list, as_object, positive_integer
from ewsjf_ray.sizing.rendering.chat_template import ChatTemplate, takes_later_system_messages
from ewsjf_ray.sizing.rendering.deepseek import DeepSeekRenderer
from ewsjf_ray.sizing.rendering.harmony import HarmonyRenderer
from ewsjf_ray.sizing.rendering.renderer import PlainRenderer, Renderer

FILES = [
    "tokenizer.json",
    "tokenizer_config.json",
    "chat_template.jinja",
    "chat_template.json",
    "config.json",
    "params.json",
]
_MODE_OF_ARCHITECTURE = {
    "DeepseekV32": "deepseek_v32",
    "DeepseekV4": "deepseek_v4",
    "KimiK3": "kimi_k3",
    "MoonshotKimia": "kimi_audio",
    "Inkling": "inkling",
}
"""How vLLM settles `--tokenizer-mode auto`, by the start of the architecture's name."""
_TEMPLATE_MODES = ("hf", "slow")
"""The tokenizer modes in which vLLM renders the chat template."""


@dataclass(frozen=True, slots=True)
class RenderingFlags:
    """The engine's flags that change how a conversation becomes a prompt."""

    chat_template: str | None = None
    """A file, or the template itself."""
    template_args: Mapping[str, Any] = field(default_factory=dict)
    content_format: str = "auto"
    tokenizer_mode: str = "auto"
    drops_unused_tools: bool = False


NO_FLAGS = RenderingFlags()


class Tokenizer:
    def __init__(self, folder: Path, flags: RenderingFlags = NO_FLAGS) -> None:
        loaded: Any = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
        # vLLM pins tokenizers 0.x, while a plain install gets 1.x.
        if hasattr(loaded, "compile"):
            loaded.padding = loaded.truncation = None
            loaded = loaded.compile()
        else:
            loaded.no_padding()
            loaded.no_truncation()
        self._encode_batch = loaded.encode_batch
        self.pair_tokens = len(loaded.encode_batch([("", "")])[0].ids)
        """The special tokens around a query and a document."""

        model = _read_json(folder / "config.json")
        width = model.get("hidden_size") or as_object(model.get("text_config")).get("hidden_size")
        self.hidden_size = positive_integer(width)
        self.renderer = _renderer(folder, model, flags)
        self.dialect = replace(self.renderer.dialect, drops_unused_tools=flags.drops_unused_tools)

    @classmethod
    def load(cls, source: str, revision: str | None, flags: RenderingFlags) -> Self:
        """`source` is a folder, or a name on the Hub."""
        folder = os.path.expanduser(source)
        if not os.path.isdir(folder):
            from huggingface_hub import snapshot_download

            folder = snapshot_download(source, revision=revision, allow_patterns=FILES)
        return cls(Path(folder), flags)

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        # JSON can hold a lone surrogate, which Rust cannot.
        text = text.encode(errors="replace").decode()
        # Only the batch call releases the GIL in every version.
        return self._encode_batch([text], add_special_tokens=add_special_tokens)[0].ids


def _renderer(folder: Path, model: Mapping[str, Any], flags: RenderingFlags) -> Renderer:
    mode = _default_mode(folder, model) if flags.tokenizer_mode == "auto" else flags.tokenizer_mode
    if mode.startswith("deepseek"):
        return DeepSeekRenderer(flags.template_args, is_v4=mode != "deepseek_v32")
    config = _read_json(folder / "tokenizer_config.json")
    sources = _stored_templates(folder, config)
    if flags.chat_template:
        sources = {"default": _given_template(flags.chat_template)}
    if model.get("model_type") == "gpt_oss":
        # vLLM asks the template about system messages, though it does not render it.
        in_place = sources and all(map(takes_later_system_messages, sources.values()))
        return HarmonyRenderer(merges_system_messages=not in_place)
    if not sources:
        return PlainRenderer(is_likeness=mode not in _TEMPLATE_MODES)
    defaults = {**_special_tokens(config), **flags.template_args}
    return ChatTemplate(sources, defaults, flags.content_format, mode not in _TEMPLATE_MODES)


def _default_mode(folder: Path, model: Mapping[str, Any]) -> str:
    names = tuple(map(str, as_list(model.get("architectures"))))
    for start, mode in _MODE_OF_ARCHITECTURE.items():
        if any(name.startswith(start) for name in names):
            return mode
    # Mistral publishes its own format beside the usual one, and vLLM then prefers it.
    return "mistral" if (folder / "params.json").is_file() else "hf"


def _given_template(template: str) -> str:
    if os.path.isfile(template):
        return Path(template).read_text(encoding="utf-8")
    if "{" not in template:
        raise FileNotFoundError(f"the chat template {template} is not on the Router's node")
    return template


def _stored_templates(folder: Path, config: Mapping[str, Any]) -> dict[str, str]:
    if (file := folder / "chat_template.jinja").is_file():
        return {"default": file.read_text(encoding="utf-8")}
    stored = _read_json(folder / "chat_template.json").get("chat_template")
    stored = stored or config.get("chat_template") or []
    if isinstance(stored, str):
        return {"default": stored}
    return {entry["name"]: entry["template"] for entry in stored}


def _special_tokens(config: Mapping[str, Any]) -> dict[str, str]:
    return {
        name: token["content"] if isinstance(token, dict) else token
        for name, token in config.items()
        if name.endswith("_token") and isinstance(token, str | dict)
    }


def _read_json(file: Path) -> dict[str, Any]:
    return as_object(json.loads(file.read_bytes())) if file.is_file() else {}
