"""Finding and measuring the linear layers of any model."""

from torch import nn

from pympo.nn.linear import MPOLinear

Linear = nn.Linear | MPOLinear


def linear_layers(model: nn.Module) -> dict[str, Linear]:
    """The dense and the MPO linear layers, by their dotted names."""
    return {name: module for name, module in model.named_modules() if isinstance(module, Linear)}


def count_parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def weight_parameters(layer: Linear) -> int:
    """How many numbers hold the layer's weight; the bias is not counted."""
    return count_parameters(layer) - (0 if layer.bias is None else layer.bias.numel())
