"""Causal attention, with a way of its own for CPUs on which tiny products are slow.

Torch's fused CPU kernel makes many of them. That is as fast as anything with MKL on Intel, but
slower on AMD, and several times slower with oneDNN or in bfloat16. Taking the queries in blocks,
each against the keys up to its end, makes a few batched products, and skips most masked pairs.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from pympo.system.products import tunes_for_amd, uses_onednn

_BLOCK = 64  # queries, in float32
_LONGEST = 1_024  # beyond it, the weights kept for the backward pass would take too much memory


def causal_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """softmax(q kᵀ / √d) v on (…, T, d), over a position and those before it."""
    is_faster = uses_onednn() or (tunes_for_amd() and q.shape[-2] > _BLOCK)
    if is_faster and q.is_cpu and q.dtype != torch.float64 and 0 < q.shape[-2] <= _LONGEST:
        with torch.autocast("cpu", enabled=False):
            return _InBlocks.apply(q, k, v)
    return F.scaled_dot_product_attention(q, k, v, is_causal=True)


class _InBlocks(torch.autograd.Function):
    """With P = softmax(S): dv = Pᵀ do, dS = softmax′(do vᵀ), dq = dS k and dk = dSᵀ q.

    It keeps P for the backward pass. It works in bfloat16 on such inputs, and otherwise in float32.
    """

    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        length, scale = q.shape[-2], q.shape[-1] ** -0.5
        mixed = torch.empty_like(q)  # with q's strides, so that joining the heads copies nothing
        q, k, v = _stacked(q), _stacked(k), _stacked(v)
        future = q.new_full((length, length), -torch.inf).triu_(1)
        weights = []
        for rows, seen in _blocks(q):
            S = torch.baddbmm(future[rows, seen], q[:, rows], k[:, seen].mT, alpha=scale)
            weights.append(S.softmax(-1))
            _put(mixed[..., rows, :], weights[-1] @ v[:, seen])
        ctx.save_for_backward(q, k, v, *weights)
        return mixed

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_mixed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        q, k, v, *weights = ctx.saved_tensors
        do, scaled_v = _stacked(d_mixed), v * q.shape[-1] ** -0.5
        dq, dk, dv = torch.empty_like(d_mixed), torch.zeros_like(k), torch.zeros_like(v)
        for (rows, seen), P in zip(_blocks(q), weights, strict=True):
            dS = torch._softmax_backward_data(do[:, rows] @ scaled_v[:, seen].mT, P, -1, P.dtype)
            _put(dq[..., rows, :], dS @ k[:, seen])
            dk[:, seen].add_(dS.mT @ q[:, rows])
            dv[:, seen].add_(P.mT @ do[:, rows])
        return dq, _put(torch.empty_like(dq), dk), _put(torch.empty_like(dq), dv)


def _blocks(q: Tensor) -> list[tuple[slice, slice]]:
    """The queries of each block, and the keys that they see. bfloat16 fits twice as many."""
    size = 2 * _BLOCK if q.dtype == torch.bfloat16 else _BLOCK
    return [(slice(s, s + size), slice(s + size)) for s in range(0, q.shape[1], size)]


def _stacked(x: Tensor) -> Tensor:
    """(…, T, d) → contiguous (N, T, d), in bfloat16 if it was, and otherwise in float32."""
    dtype = x.dtype if x.dtype == torch.bfloat16 else torch.float32
    return x.to(dtype, memory_format=torch.contiguous_format).reshape(-1, *x.shape[-2:])


def _put(target: Tensor, stacked: Tensor) -> Tensor:
    return target.copy_(stacked.view(target.shape))
