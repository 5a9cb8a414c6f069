"""Reads a model's `config.json`, from a folder or the Hugging Face Hub."""

import json
import os
from pathlib import Path
from typing import Any

HUB_TIMEOUT_S = 5
MAX_CONFIG_BYTES = 16 * 2**20

_LLAMA = {"model_type": "llama", "architectures": ["LlamaForCausalLM"]}
_LLAMA_2 = _LLAMA | {"vocab_size": 32_000, "max_position_embeddings": 4096}
_LLAMA_3 = _LLAMA | {"vocab_size": 128_256, "max_position_embeddings": 131_072}


def _layers(count: int, width: int, mlp_width: int, heads: int, kv_heads: int) -> dict[str, Any]:
    return {
        "num_hidden_layers": count,
        "hidden_size": width,
        "intermediate_size": mlp_width,
        "num_attention_heads": heads,
        "num_key_value_heads": kv_heads,
    }


_8B = _layers(count=32, width=4096, mlp_width=14_336, heads=32, kv_heads=8)
_13B = _layers(count=40, width=5120, mlp_width=13_824, heads=40, kv_heads=40)
_70B = _layers(count=80, width=8192, mlp_width=28_672, heads=64, kv_heads=8)
BUILT_IN_CONFIGS: dict[str, dict[str, Any]] = {
    "meta-llama/Llama-2-13b-chat-hf": _LLAMA_2 | _13B,
    "meta-llama/Llama-2-70b-chat-hf": _LLAMA_2 | _70B,
    "meta-llama/Llama-3.1-8B": _LLAMA_3 | _8B,
    "meta-llama/Llama-3.1-8B-Instruct": _LLAMA_3 | _8B,
    "meta-llama/Llama-3.1-70B": _LLAMA_3 | _70B,
    "meta-llama/Llama-3.1-70B-Instruct": _LLAMA_3 | _70B,
}
"""The shapes behind the built-in profiles. The Hub gives these only to those who have signed in."""


def read_model_config(model: str, revision: str | None = None) -> dict[str, Any]:
    """`model` is a Hub name, a folder or the file itself. Raises ValueError with the cause."""
    local = os.path.expanduser(model)
    if os.path.isdir(local):
        return _read(Path(local, "config.json"))
    if os.path.exists(local):
        return _read(Path(local))
    if model in BUILT_IN_CONFIGS:
        return dict(BUILT_IN_CONFIGS[model])
    return _read(_download(model, revision))


def _download(model: str, revision: str | None) -> Path:
    # Imported here, as most commands never need it.
    import huggingface_hub as hub
    from huggingface_hub.errors import GatedRepoError, HFValidationError, RepositoryNotFoundError

    try:
        cached = hub.try_to_load_from_cache(model, "config.json", revision=revision)
        if isinstance(cached, str):
            return Path(cached)
        # With no way to the Hub this fails at once, where a download would retry for long.
        url = hub.hf_hub_url(model, "config.json", revision=revision)
        hub.get_hf_file_metadata(url, timeout=HUB_TIMEOUT_S)
        return Path(hub.hf_hub_download(model, "config.json", revision=revision))
    except HFValidationError:
        fault = "there is no such folder"
    except GatedRepoError:
        fault = "the Hub gates it. Set HF_TOKEN, or give a folder with its config.json"
    except RepositoryNotFoundError:
        fault = "it is neither a folder nor a model on the Hub. A private one needs HF_TOKEN"
    except Exception as error:  # The Hub's client raises those of whichever HTTP library it has.
        fault = (
            f"it is not a folder, and the Hub gave no config.json ({type(error).__name__}). "
            "Give a folder that holds that file"
        )
    raise ValueError(f"model {model}: {fault}")


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            # Given bytes, json detects UTF-16 and byte-order marks.
            config = json.loads(file.read(MAX_CONFIG_BYTES))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: not JSON ({error})") from None
    if not isinstance(config, dict):
        raise ValueError(f"{path}: not a JSON object")
    return config
