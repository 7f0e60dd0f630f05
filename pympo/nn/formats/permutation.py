"""Permutations: checking stored ones, and applying them to the columns of activations.

They are stored as int32, the narrowest type that both indexes and crosses between processes.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pympo.nn.formats.base import damaged
from pympo.nn.formats.decoding import inverse
from pympo.tensor.plan import is_traced

_CACHED_ELEMENTS = 2**18


def stored_index(name: str, index: Tensor, shape: tuple[int, ...]) -> Tensor:
    if index.dtype not in (torch.int32, torch.int64) or index.shape != shape:
        raise damaged(f"{name} is {index.dtype} of shape {tuple(index.shape)}, not integer {shape}")
    return index.int().contiguous()


def stored_permutation(name: str, index: Tensor, size: int) -> Tensor:
    stored = stored_index(name, index, (size,))
    if not (index.is_meta or is_permutation(index)):
        raise damaged(f"{name} does not hold each of 0 to {size - 1} once")
    return stored


def is_permutation(index: Tensor) -> bool:
    return torch.equal(index.cpu().long().sort().values, torch.arange(len(index), device="cpu"))


def permuted(parts: list[Tensor], index: Tensor) -> Tensor:
    """`torch.cat(parts, 1)[:, index]` for matrices, where the index is a permutation."""
    first = parts[0]
    if is_traced() or not first.is_cpu:
        return _gather(parts, index.long())
    if first.shape[0] * index.shape[0] > _CACHED_ELEMENTS:
        return _LargePermutation.apply(index.long(), *parts)
    if torch.is_grad_enabled():
        return _gather(parts, index.long())
    whole = first if len(parts) == 1 else torch.cat(parts, 1)
    return whole.index_select(1, index)  # fewer calls, but one thread and a slow gradient


def _gather(parts: Sequence[Tensor], index: Tensor) -> Tensor:
    whole = parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)
    return whole.gather(1, index.expand(whole.shape[0], -1))


class _LargePermutation(torch.autograd.Function):
    """Permutes in chunks of rows that fit in the CPU's cache, and saves only the index.

    Its gradient is the inverse permutation, where a gather's would be a sum into zeros.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(index: Tensor, *parts: Tensor) -> Tensor:
        if len(parts) == 1:
            return _gather(parts, index)
        result = parts[0].new_empty(len(parts[0]), len(index))
        step = max(1, _CACHED_ELEMENTS // len(index))
        for start in range(0, len(result), step):
            rows = slice(start, start + step)
            result[rows] = _gather([part[rows] for part in parts], index)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.index, *parts = inputs
        ctx.widths = [part.shape[1] for part in parts]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *permuted([grad], inverse(ctx.index)).split(ctx.widths, 1)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        return _gather(tangents, ctx.index)
