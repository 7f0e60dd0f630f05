"""Cross-entropy over a large vocabulary, in the memory of one more copy of the logits."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_LARGE_VOCABULARY = 8_192
_LOGITS_AT_ONCE = 2**18  # a megabyte of float32, which stays in a CPU's cache


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """`F.cross_entropy` of logits (N, V) and ids (N,), none of which is ignored."""
    if logits.is_cpu and logits.shape[1] >= _LARGE_VOCABULARY and not torch.compiler.is_compiling():
        return _InBlocks.apply(logits, targets)
    return F.cross_entropy(logits, targets)


class _InBlocks(torch.autograd.Function):
    """A few rows at a time, it finds the loss and its gradient (softmax − one-hot) / N together.

    torch's own writes four arrays as large as the logits, in float32, which on a CPU takes about as
    long as the product that made them.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, targets: Tensor) -> Tensor:
        dtype = torch.promote_types(logits.dtype, torch.float32)
        gradient, total = torch.empty_like(logits), logits.new_zeros((), dtype=dtype)
        rows = max(1, _LOGITS_AT_ONCE // logits.shape[1])
        blocks = (tensor.split(rows) for tensor in (logits, targets[:, None], gradient))
        for block, ids, into in zip(*blocks, strict=True):
            log_p = block.log_softmax(1, dtype=dtype)
            total -= log_p.gather(1, ids).sum()
            into.copy_(log_p.exp_().scatter_(1, ids, -1, reduce="add"))
        ctx.save_for_backward(gradient)
        return total / len(logits)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, None]:
        (gradient,) = ctx.saved_tensors
        return gradient * (outer[0] / len(gradient)), None
