"""A model's own tokenizer and chat template, from a folder or the Hugging Face Hub."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import tokenizers

from ewsjf_ray.sizing.chat_template import ChatTemplate

FILES = ["tokenizer.json", "tokenizer_config.json", "chat_template.jinja", "chat_template.json"]


class Tokenizer:
    def __init__(
        self,
        folder: Path,
        chat_template: str | None = None,
        template_args: Mapping[str, Any] | None = None,
    ) -> None:
        loaded: Any = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
        # vLLM pins tokenizers 0.x, while a plain install gets 1.x.
        if hasattr(loaded, "compile"):
            loaded.padding = loaded.truncation = None
            loaded = loaded.compile()
        else:
            loaded.no_padding()
            loaded.no_truncation()
        self._encode_batch = loaded.encode_batch
        config = _read_json(folder / "tokenizer_config.json")
        sources = {"default": chat_template} if chat_template else _templates(folder, config)
        defaults = {**_special_tokens(config), **(template_args or {})}
        self.template = ChatTemplate(sources, defaults) if sources else None

    @classmethod
    def load(
        cls,
        source: str,
        revision: str | None,
        template: str | None,
        template_args: Mapping[str, Any],
    ) -> Self:
        """`template` is vLLM's `--chat-template`: a file, or the template itself."""
        if template and os.path.isfile(template):
            template = Path(template).read_text(encoding="utf-8")
        elif template and "{" not in template:
            raise FileNotFoundError(f"the chat template {template} is not on the Router's node")
        folder = os.path.expanduser(source)
        if not os.path.isdir(folder):
            from huggingface_hub import snapshot_download

            folder = snapshot_download(source, revision=revision, allow_patterns=FILES)
        return cls(Path(folder), template, template_args)

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        # JSON can hold a lone surrogate, which Rust cannot.
        text = text.encode(errors="replace").decode()
        # Only the batch call releases the GIL in every version.
        return self._encode_batch([text], add_special_tokens=add_special_tokens)[0].ids


def _templates(folder: Path, config: Mapping[str, Any]) -> dict[str, str]:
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
    return json.loads(file.read_bytes()) if file.is_file() else {}
