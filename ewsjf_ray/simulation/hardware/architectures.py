"""Reads a model's shape from its `config.json`, by the keys that families of models share."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from ewsjf_ray.simulation.hardware.shape import (
    VALUE_BYTES,
    Attention,
    Experts,
    LinearAttention,
    Mlp,
    ModelShape,
)

Config = Mapping[str, Any]

UNMODELLED_KEYS = {
    "is_encoder_decoder": "an encoder and a decoder",
    "cross_attention_layers": "cross-attention",
    "state_size": "Mamba layers",
    "ssm_state_size": "Mamba layers",
    "mamba_d_state": "Mamba layers",
    "linear_attn_config": "a kind of linear attention of its own",
    "attn_type_list": "a kind of linear attention of its own",
    "attention_chunk_size": "chunked attention",
    "index_topk": "sparse attention",
    "num_kv_shared_layers": "layers that share a KV cache",
    "block_configs": "layers of different shapes",
}
"""A key that is set, and what it says the model has."""
GENERATIVE_ENDINGS = ("ForCausalLM", "ForConditionalGeneration", "LMHeadModel")
UNGATED_ACTIVATIONS = ("gelu", "gelu_new", "gelu_fast", "gelu_pytorch_tanh", "relu", "relu2")
EXPERT_COUNT_KEYS = ("num_experts", "num_local_experts", "n_routed_experts", "moe_num_experts")
EXPERTS_PER_TOKEN_KEYS = ("num_experts_per_tok", "experts_per_token", "top_k_experts", "moe_k")
SCALE_BITS = 0.25
"""What the scales of 4-bit weights add to each."""
GEMMA_4_VIDEO_TOKENS = 2496
"""vLLM treats a video's 32 frames as one item."""
MAX_NUMBER = 10**9
MAX_LAYERS = 10_000


def shape_of(config: Config) -> ModelShape:
    """Raises ValueError, with the cause, for a model that cannot be modelled."""
    text = {**config, **_section(config, "text_config")}
    _refuse_unmodelled(config, text)
    layers, width = _number(text, "num_hidden_layers"), _number(text, "hidden_size")
    if layers > MAX_LAYERS:
        raise ValueError(f"it has {layers:,} layers")
    kinds = _layer_kinds(text, layers)
    experts = _experts(text, layers, width)
    weight_bytes, expert_weight_bytes = _weight_bytes(_section(text, "quantization_config"))
    return ModelShape(
        layers=layers,
        width=width,
        vocabulary=_number(text, "vocab_size"),
        context=_number(text, "max_position_embeddings"),
        tied_embeddings=bool(text.get("tie_word_embeddings")),
        attention=tuple(
            _attention(text, kinds[kind], sliding=kind == "sliding_attention")
            for kind in ("full_attention", "sliding_attention")
            if kinds[kind]
        ),
        linear_attention=_linear_attention(text, kinds["linear_attention"]),
        mlps=_mlps(text, layers, experts),
        experts=experts,
        weight_bytes=weight_bytes,
        expert_weight_bytes=expert_weight_bytes,
        encoder_weights=_encoder_weights(_section(config, "vision_config")),
        image_tokens=_unsplittable_tokens(config, text),
    )


def _section(config: Config, key: str) -> Config:
    section = config.get(key) or {}
    if not isinstance(section, dict):
        raise ValueError(f"{key} in its config.json is not an object")
    return section


def _number(config: Config, *keys: str, default: int | None = None) -> int:
    """The value of the first of these keys that is set."""
    for key in keys:
        value = config.get(key)
        if value is None or value == 0:
            continue
        if type(value) not in (int, float) or not 1 <= value <= MAX_NUMBER or value % 1:
            raise ValueError(f"{key} in its config.json is {value!r:.40}, which is not a count")
        return int(value)
    if default is None:
        raise ValueError(f"its config.json has no {keys[0]}")
    return default


def _refuse_unmodelled(config: Config, text: Config) -> None:
    for key, feature in UNMODELLED_KEYS.items():
        if text.get(key):
            raise ValueError(f"it has {feature} ({key} in its config.json)")
    names = config.get("architectures")
    if isinstance(names, list) and names and not str(names[0]).endswith(GENERATIVE_ENDINGS):
        raise ValueError(f"{names[0]} is not a model that generates text")


def _layer_kinds(text: Config, layers: int) -> Counter[str]:
    if listed := text.get("layer_types"):
        if not isinstance(listed, list) or len(listed) != layers:
            raise ValueError(f"layer_types in its config.json is not a list of {layers} layers")
        kinds = Counter(map(str, listed))
        if unknown := set(kinds) - {"full_attention", "sliding_attention", "linear_attention"}:
            raise ValueError(f"it has layers of the type {min(unknown)}")
    elif interval := _number(text, "full_attention_interval", default=0):
        full = layers // interval
        kinds = Counter(full_attention=full, linear_attention=layers - full)
    elif text.get("sliding_window") and text.get("use_sliding_window", True):
        interval = _number(text, "sliding_window_pattern", default=0)
        full = layers // interval if interval else 0
        kinds = Counter(full_attention=full, sliding_attention=layers - full)
    else:
        kinds = Counter(full_attention=layers)
    if kinds["linear_attention"] == layers:
        raise ValueError("it has no layer with a KV cache")
    return kinds


def _attention(text: Config, layers: int, *, sliding: bool) -> Attention:
    width, heads = _number(text, "hidden_size"), _number(text, "num_attention_heads")
    if text.get("kv_lora_rank"):
        return _latent_attention(text, layers, width, heads)
    head_size = _number(text, "head_dim", default=max(width // heads, 1))
    kv_heads = _number(text, "num_key_value_heads", default=1 if text.get("multi_query") else heads)
    if not sliding:
        head_size = _number(text, "global_head_dim", default=head_size)
        kv_heads = _number(text, "num_global_key_value_heads", default=kv_heads)
    query_and_output = (3 if text.get("attn_output_gate") else 2) * heads
    return Attention(
        layers=layers,
        heads=heads,
        kv_heads=kv_heads,
        head_size=head_size,
        weights=width * head_size * (query_and_output + 2 * kv_heads),
        window=_number(text, "sliding_window") if sliding else None,
    )


def _latent_attention(text: Config, layers: int, width: int, heads: int) -> Attention:
    rank, rotary = _number(text, "kv_lora_rank"), _number(text, "qk_rope_head_dim")
    key_size, value_size = _number(text, "qk_nope_head_dim"), _number(text, "v_head_dim")
    queries = heads * (key_size + rotary)
    query_rank = _number(text, "q_lora_rank", default=0)
    query_weights = query_rank * (width + queries) if query_rank else width * queries
    kv_weights = width * (rank + rotary) + rank * heads * (key_size + value_size)
    return Attention(
        layers=layers,
        heads=heads,
        kv_heads=1,
        head_size=(key_size + rotary + value_size) // 2,
        weights=query_weights + kv_weights + heads * value_size * width,
        latent_size=rank + rotary,
    )


def _linear_attention(text: Config, layers: int) -> LinearAttention | None:
    """Gated DeltaNet: a matrix for each value head, and a short convolution's inputs."""
    if not layers:
        return None
    key_size = _number(text, "linear_key_head_dim")
    keys = key_size * _number(text, "linear_num_key_heads")
    values = _number(text, "linear_value_head_dim") * _number(text, "linear_num_value_heads")
    width = 2 * keys + values
    matrix_bytes = key_size * values * (4 if text.get("mamba_ssm_dtype") == "float32" else 2)
    convolution_bytes = (_number(text, "linear_conv_kernel_dim") - 1) * width * VALUE_BYTES
    return LinearAttention(
        layers=layers,
        weights=_number(text, "hidden_size") * (width + 2 * values),
        width=width,
        state_bytes=matrix_bytes + convolution_bytes,
    )


def _mlp(text: Config, layers: int, width: int) -> Mlp:
    # Gemma is the one family that gates a GELU.
    is_gemma = "gemma" in str(text.get("model_type"))
    activation = text.get("hidden_act") or text.get("activation_function")
    matrices = 2 if activation in UNGATED_ACTIVATIONS and not is_gemma else 3
    return Mlp(layers, width, weights=matrices * width * _number(text, "hidden_size"))


def _experts(text: Config, layers: int, width: int) -> Experts | None:
    count = _number(text, *EXPERT_COUNT_KEYS, default=1)
    if count == 1 or text.get("enable_moe_block") is False:
        if count == 1 and any(text.get(key) for key in EXPERTS_PER_TOKEN_KEYS):
            raise ValueError("its config.json does not say how many experts it has")
        return None
    dense_layers = _number(text, "first_k_dense_replace", default=0)
    if isinstance(text.get("mlp_only_layers"), list):
        dense_layers += len(text["mlp_only_layers"])
    every = _number(text, "decoder_sparse_step", "moe_layer_freq", default=1)
    expert_width = _number(text, "moe_intermediate_size", "intermediate_size")
    return Experts(
        each=_mlp(text, max(layers - dense_layers, 0) // every, expert_width),
        count=count,
        per_token=min(_number(text, *EXPERTS_PER_TOKEN_KEYS), count),
    )


def _mlps(text: Config, layers: int, experts: Experts | None) -> tuple[Mlp, ...]:
    mlps = []
    # Gemma 4's experts stand beside the dense MLP. Those of other models replace it.
    if experts and not text.get("enable_moe_block"):
        layers -= experts.each.layers
    if layers:
        mlps.append(_mlp(text, layers, _number(text, "intermediate_size", "ffn_dim")))
    if experts:
        shared = _number(text, "n_shared_experts", default=0) * experts.each.width
        if shared := _number(text, "shared_expert_intermediate_size", default=shared):
            mlps.append(_mlp(text, experts.each.layers, shared))
    return tuple(mlps)


def _weight_bytes(quantization: Config) -> tuple[float, float]:
    """Of a weight in the dense layers, and of one in an expert."""
    if not quantization:
        return VALUE_BYTES, VALUE_BYTES
    method = quantization.get("quant_method")
    if method == "mxfp4":
        return VALUE_BYTES, (4 + SCALE_BITS) / 8
    if method in ("fp8", "fbgemm_fp8"):
        bits = 8
    elif method in ("awq", "gptq"):
        bits = _number(quantization, "bits")
    elif method == "compressed-tensors" and (groups := _section(quantization, "config_groups")):
        bits = max(_number(_section(_section(groups, g), "weights"), "num_bits") for g in groups)
    else:
        raise ValueError(f"its weights are quantized by {method or 'a method that has no name'}")
    each = (bits + SCALE_BITS if bits < 8 else bits) / 8
    return each, each


def _encoder_weights(vision: Config) -> int:
    width = _number(vision, "hidden_size", default=0)
    mlp_width = _number(vision, "intermediate_size", default=4 * width)
    layers = _number(vision, "num_hidden_layers", "depth", default=0)
    return layers * width * (4 * width + 2 * mlp_width)


def _unsplittable_tokens(config: Config, text: Config) -> int | None:
    """An image whose tokens all attend to each other must be prefilled in one step."""
    if text.get("use_bidirectional_attention") == "vision":
        return GEMMA_4_VIDEO_TOKENS
    if config.get("model_type") in ("gemma3", "paligemma"):
        return _number(text, "mm_tokens_per_image", "num_image_tokens", default=256)
    return None
