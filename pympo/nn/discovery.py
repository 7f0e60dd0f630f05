"""Finding and measuring the linear layers of any model."""

from typing import TypeGuard

from torch import Tensor, nn

from pympo.nn.linear import MPOLinear

Linear = nn.Linear | MPOLinear
"""GPT-2's `Conv1D` passes for one too; `matrix_of` and `shape_of` hide its transposed weight."""


def is_conv1d(module: nn.Module) -> bool:
    kind = type(module)
    return kind.__name__ == "Conv1D" and kind.__module__.startswith("transformers.")


def is_linear(module: nn.Module) -> TypeGuard[Linear]:
    return isinstance(module, Linear) or is_conv1d(module)


def linear_layers(model: nn.Module) -> dict[str, Linear]:
    """The dense and the MPO linear layers, by their dotted names."""
    return {name: module for name, module in model.named_modules() if is_linear(module)}


def matrix_of(layer: Linear) -> Tensor:
    """The weight as (out, in)."""
    return layer.weight.T if is_conv1d(layer) else layer.weight


def shape_of(layer: Linear) -> tuple[int, int]:
    """(out, in), without contracting an MPO."""
    if is_conv1d(layer):
        return layer.weight.shape[1], layer.weight.shape[0]
    return layer.out_features, layer.in_features


def count_parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def weight_parameters(layer: Linear) -> int:
    """How many numbers hold the layer's weight; the bias is not counted."""
    return count_parameters(layer) - (0 if layer.bias is None else layer.bias.numel())
