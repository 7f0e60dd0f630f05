"""A weight in a quarter of float32's bytes: W[i, j] ≈ code[i, j] · group[g(i, j)] · column[j].

Transformers have channels whose weights are many times larger or smaller than the rest. A scale
for each column evens out those of one side. The groups run along the rows, and so even out those
of the other. Either side may be the inputs', which a tensor's shape does not tell.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

GROUP = 64
_LARGEST_CODE = 127
_FEWEST_NUMBERS = 256  # below this, naming the scales in the header costs what the codes save


class Quantised(NamedTuple):
    codes: Tensor
    """int8, in the weight's shape."""
    groups: Tensor
    """bfloat16, one for each `GROUP` consecutive numbers."""
    columns: Tensor
    """bfloat16, one for each index of the last axis that is longer than 1."""


def quantise(weight: Tensor) -> Quantised | None:
    """None for what must stay exact: integers, vectors, tiny tensors and infinite values."""
    sizes = [size for size in weight.shape if size > 1]
    if not weight.is_floating_point() or len(sizes) < 2 or weight.numel() < _FEWEST_NUMBERS:
        return None
    matrix = weight.reshape(-1, sizes[-1]).float()
    columns = _as_scale(matrix.abs().mean(0))
    grouped = _in_groups(matrix / columns)
    groups = _as_scale(grouped.abs().amax(1) / _LARGEST_CODE)
    if not (columns.isfinite().all() and groups.isfinite().all()):
        return None
    codes = (grouped / groups[:, None]).round_().clamp_(-_LARGEST_CODE, _LARGEST_CODE)
    return Quantised(_ungrouped(codes, weight.shape).to(torch.int8), groups, columns)


def dequantise(stored: Quantised, dtype: torch.dtype) -> Tensor:
    codes, groups, columns = stored
    even = _ungrouped(_in_groups(codes.float()).mul_(groups[:, None]), codes.shape)
    return (even.view(-1, len(columns)) * columns).view(codes.shape).to(dtype)


def _as_scale(sizes: Tensor) -> Tensor:
    """In bfloat16, which has float32's range, and never zero."""
    return sizes.clamp(min=torch.finfo(torch.bfloat16).tiny).bfloat16()


def _in_groups(tensor: Tensor) -> Tensor:
    return F.pad(tensor.flatten(), (0, -tensor.numel() % GROUP)).view(-1, GROUP)


def _ungrouped(grouped: Tensor, shape: torch.Size) -> Tensor:
    return grouped.flatten()[: shape.numel()].view(shape)
