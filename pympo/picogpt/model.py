"""The network. Shapes use PicoGPT.jl's letters: batch B, length T, width D, heads H, alphabet V."""

from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from pympo import limits
from pympo.data.alphabet import Alphabet
from pympo.data.corpus import CorpusRecord
from pympo.errors import InputError
from pympo.nn.discovery import Linear, linear_layers
from pympo.nn.layers import MPOLinear, MPOModule, joint_product
from pympo.nn.loading import load_state_dict
from pympo.picogpt.attention import causal_attention
from pympo.picogpt.config import GPTConfig


def positional_code(length: int, width: int, like: Tensor) -> Tensor:
    """P (T, D) with P[p, 2i] = sin(p · 10000^(−2i/D)), and P[p, 2i + 1] the cosine.

    It is computed in float64 on the CPU: a buffer would stay rounded after `model.double()`.
    """
    positions = torch.arange(length, dtype=torch.float64, device="cpu")
    evens = torch.arange(0, width, 2, dtype=torch.float64, device="cpu")
    angles = torch.outer(positions, 10_000 ** (-evens / width))
    code = torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(1)[:, :width]
    return code.to(like.dtype).to(like.device)


def _linear(in_features: int, out_features: int, chi: int | None) -> Linear:
    if chi is None:
        return nn.Linear(in_features, out_features)
    return MPOLinear(in_features, out_features, chi)


class Attention(nn.Module):
    """softmax(q kᵀ / √(D/H)) v in each head, over a position and those before it."""

    def __init__(self, config: GPTConfig, chi: int | None) -> None:
        super().__init__()
        self.heads = config.heads
        self.query = _linear(config.width, config.width, chi)
        self.key = _linear(config.width, config.width, chi)
        self.value = _linear(config.width, config.width, chi)
        self.output = _linear(config.width, config.width, chi)

    def forward(self, x: Tensor) -> Tensor:
        qkv = joint_product((self.query, self.key, self.value), x)
        return self.output(causal_attention(qkv.unflatten(-1, (3, self.heads, -1))).flatten(-2))


class MLP(nn.Module):
    """W₂ relu(W₁ x + b₁) + b₂."""

    def __init__(self, config: GPTConfig, chi: int | None) -> None:
        super().__init__()
        self.up = _linear(config.width, config.mlp_width, chi)
        self.down = _linear(config.mlp_width, config.width, chi)

    def forward(self, x: Tensor) -> Tensor:
        rows = x.flatten(0, -2)  # in 3-D the product is a view, and relu_ on a view is slow
        return self.down(self.up(rows).relu_()).view_as(x)


class Block(nn.Module):
    """A pre-norm residual block, (B, T, D) → (B, T, D)."""

    def __init__(self, config: GPTConfig, chi: int | None) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(config.width)
        self.attention = Attention(config, chi)
        self.mlp_norm = nn.LayerNorm(config.width)
        self.mlp = MLP(config, chi)

    def forward(self, h: Tensor) -> Tensor:
        h = h + self.attention(self.attention_norm(h))
        return h + self.mlp(self.mlp_norm(h))


class PicoGPT(nn.Module):
    """PicoGPT.jl's character transformer, from token ids (B, T) to logits (B, T, V).

    Args:
        config: Its sizes.
        alphabet: Its V characters, in the order of their ids.
        chi: The bond size with which every linear layer is an `MPOLinear`. None keeps them dense.

    Attributes:
        config: As given.
        alphabet: It has `characters`, `encode(text)` and `decode(ids)`.
        embedding, blocks, final_norm, head: The modules, in the order in which they run.

    Example:
        >>> import pympo
        >>> model = pympo.PicoGPT(pympo.GPTConfig(vocab_size=3, width=16, layers=1), "abc", chi=4)
        >>> model(model.alphabet.encode("abba")[None]).shape
        torch.Size([1, 4, 3])
    """

    corpus: CorpusRecord | None = None
    """The text that it was trained on, which `load` and `save` keep."""
    adapter_base: Path | None = None
    """The file that it was loaded from, or that adapter's base. An adapter is saved against it."""
    _cached_positions: tuple[object, Tensor] | None = None

    returns_logits = True

    def __init__(self, config: GPTConfig, alphabet: Alphabet | str, chi: int | None = None) -> None:
        super().__init__()
        self.config = config
        self.alphabet = alphabet if isinstance(alphabet, Alphabet) else Alphabet(alphabet)
        if len(self.alphabet) != config.vocab_size:
            raise InputError(
                f"The alphabet has {len(self.alphabet)} characters, "
                f"so vocab_size must be that and not {config.vocab_size}."
            )
        self.embedding = nn.Embedding(config.vocab_size, config.width)
        self.blocks = nn.ModuleList(Block(config, chi) for _ in range(config.layers))
        self.final_norm = nn.LayerNorm(config.width)
        self.head = _linear(config.width, config.vocab_size, chi)
        self.reset_parameters()

    def forward(self, tokens: Tensor) -> Tensor:
        length = tokens.shape[-1]
        if length > self.config.context:
            raise InputError(
                f"The input has {length} tokens; feed at most the last {self.config.context}."
            )
        h = self.embedding(tokens)
        h = h + self._positional_code(length, like=h)
        for block in self.blocks:
            h = block(h)
        return self.head(self.final_norm(h))

    def _positional_code(self, length: int, like: Tensor) -> Tensor:
        """Cached between calls, since sending it to a device would wait for that device."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return positional_code(length, self.config.width, like)
        kind, cached = (type(like), like.dtype, like.device), self._cached_positions
        if cached is None or cached[0] != kind or len(cached[1]) < length:
            self._cached_positions = cached = kind, positional_code(length, self.config.width, like)
        return cached[1][:length]

    def reset_parameters(self) -> None:
        """PicoGPT.jl 0.2's scales. Cores are drawn so that their contraction has the same scale.

        The std is 1 for the embedding, 1/D for the head, 1/√(2L · fan-in) for the layers that write
        to the residual stream, and 1/√fan-in for the others.
        """
        for module in self.modules():
            if isinstance(module, nn.Embedding | nn.LayerNorm):
                module.reset_parameters()
        for name, layer in linear_layers(self).items():
            std = layer.in_features**-0.5
            if name == "head":
                std = 1 / layer.in_features
            elif name.endswith(("output", "down")):
                std /= (2 * self.config.layers) ** 0.5
            if isinstance(layer, MPOLinear):
                layer.draw_cores(weight_std=std)
            else:
                nn.init.normal_(layer.weight, std=std)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)

    @classmethod
    def _without_values(cls, config: GPTConfig, alphabet: Alphabet | str) -> Self:
        """A dense model on the meta device."""
        with torch.device("meta"), _SkipNormalInit():
            return cls(config, alphabet)

    @classmethod
    def from_state_dict(
        cls, config: GPTConfig, alphabet: Alphabet | str, tensors: Mapping[str, Tensor]
    ) -> Self:
        """The model that owns these tensors. A layer is dense or an MPO, as its tensors are."""
        model = cls._without_values(config, alphabet)
        for name, layer in load_state_dict(model, tensors).named_modules():
            if isinstance(layer, MPOModule):
                size, what = prod(layer.out_modes + layer.in_modes), f"The padded size of {name}"
                limits.require_at_most(limits.DENSE_PARAMETERS, size, what, "use smaller modes")
        return model


class _SkipNormalInit(TorchFunctionMode):
    """Skips `nn.init.normal_`, whose first call on the meta device spends seconds on imports."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return kwargs["tensor"] if func is nn.init.normal_ else func(*args, **(kwargs or {}))
