"""torchao's weight-only quantisation, the rival of factorising."""

from copy import deepcopy

import torch
from torch import nn

from pympo.nn.formats import Dense
from pympo.nn.weights import find_weights, replace

_GROUP = 32  # weights that share a scale and a zero at 4 bits; at 8, a whole row does


@torch.no_grad()
def quantised(model: nn.Module, bits: int) -> tuple[nn.Module, int]:
    """A copy with every matrix and table as torchao rounds it, and the bytes that it would take.

    Integers count as packed, and a scale and a zero as three bytes together.
    """
    from torchao.quantization import IntxWeightOnlyConfig, MappingType, PerAxis, PerGroup, quantize_

    config = IntxWeightOnlyConfig(
        weight_dtype=getattr(torch, f"int{bits}"),
        granularity=PerAxis(0) if bits == 8 else PerGroup(_GROUP),
        mapping_type=MappingType.ASYMMETRIC,
    )
    model, rounded = deepcopy(model), {}
    size = sum(parameter.nbytes for parameter in model.parameters())
    for weight in find_weights(model):
        matrix = weight.matrix().contiguous()
        holder = nn.Sequential(nn.Linear(matrix.shape[1], len(matrix), bias=False, device="meta"))
        holder[0].weight = nn.Parameter(matrix.clone())
        quantize_(holder, config)
        rounded[weight] = Dense(holder[0].get_parameter("weight").dequantize())
        groups = len(matrix) if bits == 8 else matrix.numel() // _GROUP
        size += matrix.numel() * bits // 8 + 3 * groups - matrix.nbytes
    return replace(model, rounded), size
