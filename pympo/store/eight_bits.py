"""A weight in 8 bits a number: W[i, j] ≈ centre[j] + spread[j] · group[g] · code[i, j].

A transformer's channels differ widely, and the errors of a few are multiplied by huge activations:
three columns of GPT-2's table are nearly constant, and meet hidden values of 60 to 180. So each
channel j of the matrix's shorter side has its own centre and spread, and the groups g run across.

The matrix is a tensor's last axis longer than 1 against the others, transposed if that is wider
than tall, and g = ⌊(i · columns + j) / 64⌋. NAME/codes is int8 in the tensor's own shape.
NAME/groups and NAME/channels, whose two rows are the centres and the spreads, are bfloat16.
Vectors, indices, buffers and the coefficients of a table's bands stay exact.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

GROUP = 64
_LARGEST_CODE = 127
_FEWEST_NUMBERS = 256  # below this, naming the parts in the header costs what the codes save


class Quantised(NamedTuple):
    codes: Tensor
    """int8, in the weight's shape."""
    groups: Tensor
    """bfloat16, one for each `GROUP` consecutive numbers of the tall matrix."""
    channels: Tensor
    """bfloat16 (2, channels): the centres and the spreads."""


def quantise(weight: Tensor) -> Quantised | None:
    """None for what must stay exact: integers, vectors, tiny tensors and infinite values."""
    is_vector = sum(size > 1 for size in weight.shape) < 2
    if is_vector or not weight.is_floating_point() or weight.numel() < _FEWEST_NUMBERS:
        return None
    matrix = _tall(weight.contiguous()).float()
    centres = matrix.mean(0).bfloat16()
    centred = matrix - centres
    spreads = _as_scale(centred.abs().mean(0))
    grouped = _in_groups(centred.div_(spreads))
    groups = _as_scale(grouped.abs().amax(1) / _LARGEST_CODE)
    if not (spreads.isfinite().all() and groups.isfinite().all()):
        return None
    rounded = grouped.div_(groups[:, None]).round_().clamp_(-_LARGEST_CODE, _LARGEST_CODE)
    codes = weight.new_empty(weight.shape, dtype=torch.int8)
    _tall(codes).copy_(_ungrouped(rounded, matrix.shape))
    return Quantised(codes, groups, torch.stack([centres, spreads]))


def dequantise(stored: Quantised, dtype: torch.dtype) -> Tensor:
    codes, (centres, spreads) = _tall(stored.codes), stored.channels
    even = _ungrouped(_in_groups(codes.float()).mul_(stored.groups[:, None]), codes.shape)
    weight = codes.new_empty(stored.codes.shape, dtype=dtype)
    _tall(weight).copy_(even.mul_(spreads).add_(centres))
    return weight


def _tall(tensor: Tensor) -> Tensor:
    """A view with the last axis longer than 1 on one side, and the shorter side as columns."""
    matrix = tensor.view(-1, tensor.squeeze().shape[-1])
    return matrix.T if len(matrix) < matrix.shape[1] else matrix


def _as_scale(sizes: Tensor) -> Tensor:
    """In bfloat16, which has float32's range, and never zero."""
    return sizes.clamp(min=torch.finfo(torch.bfloat16).tiny).bfloat16()


def _in_groups(matrix: Tensor) -> Tensor:
    return F.pad(matrix.flatten(), (0, -matrix.numel() % GROUP)).view(-1, GROUP)


def _ungrouped(grouped: Tensor, shape: torch.Size) -> Tensor:
    return grouped.flatten()[: shape.numel()].view(shape)
