"""Compressing the linear layers of a trained model."""

import torch
from torch import nn

from pympo.nn.layers import linear_layers
from pympo.nn.linear import MPOLinear


@torch.no_grad()
def decompose_layers(model: nn.Module, chi: int) -> dict[str, float]:
    """Replace every linear layer by its TT-SVD, in place. An MPO layer keeps its modes.

    Returns each layer's relative error ‖W − Ŵ‖_F / ‖W‖_F.
    """
    errors = {}
    for name, layer in linear_layers(model).items():
        if isinstance(layer, MPOLinear):
            mpo = MPOLinear.from_linear(
                layer.to_linear(), chi, out_modes=layer.out_modes, in_modes=layer.in_modes
            )
        else:
            mpo = MPOLinear.from_linear(layer, chi)
        weight = layer.weight
        errors[name] = float((weight - mpo.weight).norm() / weight.norm()) if weight.any() else 0.0
        model.set_submodule(name, mpo)
    return errors
