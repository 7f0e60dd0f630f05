"""Causal attention, with a blockwise version for CPUs on which tiny products are slow.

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


def causal_attention(qkv: Tensor) -> Tensor:
    """softmax(q kᵀ / √d) v over a position and those before it: (…, T, 3, H, d) → (…, T, H, d)."""
    length = qkv.shape[-4]
    is_faster = uses_onednn() or (tunes_for_amd() and length > _BLOCK)
    if is_faster and qkv.is_cpu and qkv.dtype != torch.float64 and 0 < length <= _LONGEST:
        with torch.autocast("cpu", enabled=False):
            return _InBlocks.apply(qkv)
    q, k, v = (each.transpose(-2, -3) for each in qkv.unbind(-3))
    return F.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(-2, -3)


class _InBlocks(torch.autograd.Function):
    """With P = softmax(S): dv = Pᵀ do, dS = softmax′(do vᵀ), dq = dS k and dk = dSᵀ q.

    It keeps P for the backward pass. It works in bfloat16 on such inputs, and otherwise in float32.
    """

    @staticmethod
    def forward(ctx: Any, qkv: Tensor) -> Tensor:
        *batch, length, _, heads, d = qkv.shape
        mixed, saved = qkv.new_empty(*batch, length, heads, d), []
        for rows, seen in _blocks(qkv):
            q = _stacked(qkv[..., rows, 0, :, :])
            k, v = _stacked(qkv[..., seen, 1:, :, :].movedim(-3, 0)).chunk(2)
            future = q.new_full((q.shape[1], k.shape[1]), -torch.inf).triu_(rows.start + 1)
            P = torch.baddbmm(future, q, k.mT, alpha=d**-0.5).softmax(-1)
            _put(mixed[..., rows, :, :], P.bmm(v))
            saved += [q, k, v, P]
        ctx.save_for_backward(*saved)
        return mixed

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_mixed: Tensor) -> Tensor:
        *batch, length, heads, d = d_mixed.shape
        d_qkv, saved = d_mixed.new_empty(*batch, length, 3, heads, d), ctx.saved_tensors
        dk_and_dv: list[Tensor] = []  # the last block sees every key, so the sums start from it
        for rows, seen in reversed(_blocks(d_qkv)):
            *saved, q, k, v, P = saved
            do = _stacked(d_mixed[..., rows, :, :])
            dP = torch.baddbmm(P.new_empty(()), do, v.mT, beta=0, alpha=d**-0.5)
            dS = torch._softmax_backward_data(dP, P, -1, P.dtype)
            _put(d_qkv[..., rows, 0, :, :], dS.bmm(k))
            terms = [dS.mT.bmm(q), P.mT.bmm(do)]
            for total, term in zip(dk_and_dv, terms, strict=False):
                total[:, seen].add_(term)
            dk_and_dv = dk_and_dv or terms
        for part, total in enumerate(dk_and_dv, 1):
            _put(d_qkv[..., part, :, :], total)
        return d_qkv


def _blocks(qkv: Tensor) -> list[tuple[slice, slice]]:
    """The queries of each block, and the keys that they see. bfloat16 fits twice as many."""
    size = 2 * _BLOCK if qkv.dtype == torch.bfloat16 else _BLOCK
    return [(slice(s, s + size), slice(s + size)) for s in range(0, qkv.shape[-4], size)]


def _stacked(x: Tensor) -> Tensor:
    """(…, T, H, d) → contiguous (N, T, d), in bfloat16 if it was, and otherwise in float32."""
    dtype = x.dtype if x.dtype == torch.bfloat16 else torch.float32
    x = x.transpose(-2, -3)
    return x.to(dtype, memory_format=torch.contiguous_format).reshape(-1, *x.shape[-2:])


def _put(target: Tensor, stacked: Tensor) -> None:
    """The inverse of `_stacked`, into `target`."""
    target = target.transpose(-2, -3)
    target.copy_(stacked.view(target.shape))
