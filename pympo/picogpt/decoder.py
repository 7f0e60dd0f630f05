"""PicoGPT's forward pass for sampling: one sequence, a key-value cache, the last logits only.

It is apart from `PicoGPT.forward` for speed. For one token of so small a model, going through its
modules adds so much overhead that sampling is markedly slower.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.discovery import Embedding, Linear, is_linear, matrix_of
from pympo.nn.layers import is_hooked
from pympo.nn.weights import extra_behaviour
from pympo.picogpt.model import MLP, Attention, Block, PicoGPT, positional_code
from pympo.system.modes import without_dropout

_LARGEST_CONTRACTED_WEIGHT = 2**20  # entries; a larger compact layer keeps its memory saving


def decoder_for(model: PicoGPT) -> "Decoder | _UncachedDecoder":
    """The fast decoder, unless the model has hooks or modules that it would bypass."""
    return Decoder(model) if _is_unmodified(model) else _UncachedDecoder(model)


def _is_unmodified(model: PicoGPT) -> bool:
    """Whether each module computes what PicoGPT's own does there, in whatever weight format."""
    blocks: Any = model.blocks
    if not all(_is(b, Block) and _is(b.attention, Attention) and _is(b.mlp, MLP) for b in blocks):
        return False
    norms = [model.final_norm, *(n for b in blocks for n in (b.attention_norm, b.mlp_norm))]
    linears = [
        model.head,
        *(x for b in blocks for x in (*b.attention.children(), *b.mlp.children())),
    ]
    return (
        _is(model, PicoGPT)
        and all(_is(norm, nn.LayerNorm) for norm in norms)
        and all(map(is_linear, linears))
        and isinstance(model.embedding, Embedding)
        and not any(map(extra_behaviour, [model.embedding, *linears]))
    )


def _is(module: nn.Module, kind: type) -> bool:
    return type(module) is kind and not is_hooked(module)


class _UncachedDecoder:
    """`Decoder` for any model: it calls the model itself on the whole window."""

    def __init__(self, model: PicoGPT) -> None:
        self._model = model
        self._window: list[int] = []

    @torch.no_grad()
    def feed(self, tokens: Sequence[int]) -> Tensor:
        self._window = [*self._window, *tokens][-self._model.config.context :]
        window = torch.tensor([self._window]).to(next(self._model.parameters()).device)
        with without_dropout(self._model):
            return self._model(window)[0, -1]


class Decoder:
    """Gives `model(tokens[-T:])[-1]` for a growing sequence of tokens.

    It calls no modules, contracts small weights once, and computes q, k and v in one product.
    """

    @torch.inference_mode()
    def __init__(self, model: PicoGPT) -> None:
        self._context = model.config.context
        self._embedding = matrix_of(model.embedding)
        self._positions = positional_code(self._context, model.config.width, like=self._embedding)
        self._blocks = [
            _CachedBlock(b, self._context) for b in model.blocks if isinstance(b, Block)
        ]
        self._final_norm, self._head = _norm(model.final_norm), _affine(model.head)
        self._window: list[int] = []

    @torch.inference_mode()
    def feed(self, tokens: Sequence[int]) -> Tensor:
        """Append tokens, and return the logits (V,) of the next one."""
        start = len(self._window)
        self._window += tokens
        if len(self._window) > self._context or len(tokens) > 1:
            # Positions restart at 0 when the window slides, which outdates every key and value.
            start, self._window = 0, self._window[-self._context :]
        new = self._window[start:]
        h = self._embedding[new if len(new) > 1 else new[0]]
        h = h + self._positions[start : len(self._window)]
        for block in self._blocks:
            h = block(h, start, last_only=block is self._blocks[-1])
        return self._head(self._final_norm(h))[0]


class _CachedBlock:
    def __init__(self, block: Block, context: int) -> None:
        attention, gain = block.attention, block.attention_norm.weight
        self.attention_norm, self.mlp_norm = _norm(block.attention_norm), _norm(block.mlp_norm)
        self.qkv = _affine(attention.query, attention.key, attention.value)
        self.output = _affine(attention.output)
        self.up, self.down = _affine(block.mlp.up), _affine(block.mlp.down)
        self.cache = gain.new_empty(context, 3 * len(gain))  # a row of q, k and v for each position
        self.q, self.k, self.v = self.cache.view(1, context, 3, attention.heads, -1).permute(
            2, 0, 3, 1, 4
        )  # each a (1, H, T, D/H) view

    def __call__(self, h: Tensor, start: int, last_only: bool) -> Tensor:
        """Rows (n, D) from position `start` on: either all rows from 0, or one further row."""
        end = start + h.shape[0]
        self.cache[start:end] = self.qkv(self.attention_norm(h))
        if last_only:
            start, h = end - 1, h[-1:]
        rows = end - start
        mixed = F.scaled_dot_product_attention(
            self.q.narrow(2, start, rows),
            self.k.narrow(2, 0, end),
            self.v.narrow(2, 0, end),
            is_causal=rows > 1,
        )
        h = self.output(mixed.transpose(1, 2).reshape(rows, -1)).add_(h)
        return self.down(self.up(self.mlp_norm(h)).relu_()).add_(h)


def _norm(norm: nn.LayerNorm) -> Callable[[Tensor], Tensor]:
    shape, gain, shift, eps = norm.normalized_shape, norm.weight, norm.bias, norm.eps
    return lambda x: torch.layer_norm(x, shape, gain, shift, eps)


def _affine(*layers: Linear) -> Callable[[Tensor], Tensor]:
    """One function for the layers' outputs side by side, (n, in) → (n, Σ out)."""
    if layers[0].in_features * layers[0].out_features > _LARGEST_CONTRACTED_WEIGHT:
        return lambda x: torch.cat([layer(x) for layer in layers], dim=-1)
    weight = torch.cat([matrix_of(layer).T for layer in layers], dim=1)
    bias = torch.cat(
        [weight.new_zeros(each.out_features) if each.bias is None else each.bias for each in layers]
    )
    return partial(torch.addmm, bias, mat2=weight)
