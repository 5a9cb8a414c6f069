"""What decides a model's speed and size: its layers, and the format of its weights."""

from dataclasses import dataclass
from math import ceil

from ewsjf_ray.simulation.profile import Feature

VALUE_BYTES = 2
"""Of activations, and of weights and the KV cache unless they are quantized."""


@dataclass(frozen=True, slots=True)
class Attention:
    """The layers that attend in one way."""

    layers: int
    heads: int
    kv_heads: int
    head_size: int
    weights: int
    """Of one layer's projections."""
    window: int | None = None
    latent_size: int | None = None
    """Latent attention caches one vector of this size for a token, whole on every GPU."""

    def cached_values(self, gpus: int) -> int:
        """For one token in one layer, on each GPU. A KV head is copied rather than split."""
        return self.latent_size or 2 * ceil(self.kv_heads / gpus) * self.head_size


@dataclass(frozen=True, slots=True)
class LinearAttention:
    """The layers of a hybrid model that keep a state of fixed size for each sequence."""

    layers: int
    weights: int
    """Of one layer's projections."""
    width: int
    """The values that a layer works on for one token."""
    state_bytes: int
    """Of one sequence in one layer."""


@dataclass(frozen=True, slots=True)
class Mlp:
    layers: int
    width: int
    weights: int
    """Of one layer."""


@dataclass(frozen=True, slots=True)
class Experts:
    each: Mlp
    count: int
    per_token: int


@dataclass(frozen=True, slots=True)
class ModelShape:
    layers: int
    width: int
    vocabulary: int
    context: int
    tied_embeddings: bool
    attention: tuple[Attention, ...]
    linear_attention: LinearAttention | None
    mlps: tuple[Mlp, ...]
    """Those that every token passes through, shared experts included."""
    experts: Experts | None
    weight_bytes: float
    expert_weight_bytes: float
    encoder_weights: int
    """Of a vision encoder. It takes memory, and its time is not modelled."""
    image_tokens: int | None
    """The largest image or video, where vLLM cannot split one between steps."""

    @property
    def dense_weights(self) -> int:
        """Of the layers that every token passes through, without the embeddings."""
        linear = [self.linear_attention] if self.linear_attention else []
        groups: list[Attention | Mlp | LinearAttention] = [*self.attention, *self.mlps, *linear]
        return sum(group.layers * group.weights for group in groups)

    @property
    def expert_weights(self) -> int:
        experts = self.experts
        return experts.count * experts.each.layers * experts.each.weights if experts else 0

    @property
    def size_bytes(self) -> float:
        embeddings = self.vocabulary * self.width * (1 if self.tied_embeddings else 2)
        return (
            self.dense_weights * self.weight_bytes
            + self.expert_weights * self.expert_weight_bytes
            + (embeddings + self.encoder_weights) * VALUE_BYTES
        )

    @property
    def features(self) -> tuple[Feature, ...]:
        present: dict[Feature, object] = {
            "experts": self.experts,
            "sliding_window": any(group.window for group in self.attention),
            "hybrid": self.linear_attention,
            "latent_attention": any(group.latent_size for group in self.attention),
            "quantized": min(self.weight_bytes, self.expert_weight_bytes) < VALUE_BYTES,
        }
        return tuple(feature for feature, evidence in present.items() if evidence)
