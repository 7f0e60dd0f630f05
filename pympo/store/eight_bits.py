"""A weight in 8 bits a number on disk: W[i, j] ≈ centre[j] + spread[j] · group[g] · code[i, j].

A transformer's channels differ widely, and the errors of a few are multiplied by huge activations:
three columns of GPT-2's table are nearly constant, and meet hidden values of 60 to 180. So each
channel j of the matrix's shorter side has its own centre and spread, and the groups g run across.
The weight format `Quantised` has only a scale for each row at 8 bits, because integer matrix
products need that. Without calibration it would lose much more.

The matrix is a tensor's last axis longer than 1 against the others, transposed if that is wider
than tall, and g = ⌊(i · columns + j) / 64⌋. NAME/codes is int8 in the tensor's own shape.
NAME/groups and NAME/channels, whose two rows are the centres and the spreads, are bfloat16.
Vectors, indices, buffers and the coefficients of a table's bands stay exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pympo.nn.formats.decoding import as_tall, disk_groups

_LARGEST_CODE = 127
_FEWEST_NUMBERS = 256  # below this, naming the parts in the header costs what the codes save


class EightBits(NamedTuple):
    codes: Tensor
    """int8, in the weight's shape."""
    groups: Tensor
    """bfloat16, one for each 64 consecutive numbers of the tall matrix."""
    channels: Tensor
    """bfloat16 (2, channels): the centres and the spreads."""


def to_eight_bits(weight: Tensor) -> EightBits | None:
    """None for what must stay exact: integers, vectors, tiny tensors and infinite values."""
    is_vector = sum(size > 1 for size in weight.shape) < 2
    if is_vector or not weight.is_floating_point() or weight.numel() < _FEWEST_NUMBERS:
        return None
    matrix = as_tall(weight.contiguous()).float()
    centres = matrix.mean(0).bfloat16()
    centred = matrix - centres
    spreads = _as_scale(centred.abs().mean(0))
    grouped = disk_groups(centred.div_(spreads))
    groups = _as_scale(grouped.abs().amax(1) / _LARGEST_CODE)
    if not (spreads.isfinite().all() and groups.isfinite().all()):
        return None
    rounded = grouped.div_(groups[:, None]).round_().clamp_(-_LARGEST_CODE, _LARGEST_CODE)
    codes = weight.new_empty(weight.shape, dtype=torch.int8)
    as_tall(codes).copy_(rounded.flatten()[: matrix.numel()].view(matrix.shape))
    return EightBits(codes, groups, torch.stack([centres, spreads]))


def _as_scale(sizes: Tensor) -> Tensor:
    """In bfloat16, which has float32's range, and never zero."""
    return sizes.clamp(min=torch.finfo(torch.bfloat16).tiny).bfloat16()
