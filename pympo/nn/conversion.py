"""Converting all the weights of a model between dense, plain MPO and gauge-fixed formats."""

import torch
from torch import nn

from pympo.errors import InputError
from pympo.nn.checks import copy_model, require_loaded
from pympo.nn.discovery import matrix_of
from pympo.nn.formats import MPO, Dense, GaugeFixedFormat, MPOFormat, WeightFormat
from pympo.nn.layers import CompactLayer, MPOEmbedding, decomposed_mpo
from pympo.nn.weights import Model, Weight, find_weights, has_replaced_forward, replace
from pympo.system.devices import in_float64
from pympo.tensor.canonical import move_centre
from pympo.tensor.cores import trainable


def decompress(model: Model, *, inplace: bool = False) -> Model:
    """The same function with plain dense layers. Layers that shared a weight still do.

    Args:
        model: Any module. Its compressed layers and embeddings are multiplied out.
        inplace: Change `model` itself, and not a copy.

    Returns:
        The dense model. Use it even with `inplace`, since `model` may itself be a layer.

    Example:
        >>> import pympo
        >>> pympo.decompress(pympo.MPOLinear(64, 32, chi=2))
        Linear(in_features=64, out_features=32, bias=True)
    """
    require_loaded(model)
    for name, layer in model.named_modules():
        if isinstance(layer, CompactLayer) and has_replaced_forward(layer):
            raise InputError(f"The forward of {name or 'the layer'} was replaced; remove it first.")
    model = model if inplace else copy_model(model)
    vars(model).pop("compression_report", None)
    compact = [w for w in find_weights(model) if w.form is not None]
    with torch.no_grad():
        parts = [part for weight in compact for part in _by_padding(weight)]
        return replace(model, {part: Dense(matrix_of(part.layers[0]).clone()) for part in parts})


def free_gauge(model: Model) -> Model:
    """Give the gauge-fixed layers that a budget makes plain, trainable cores, in place.

    The function stays the same, and each bond χ costs χ² more parameters. Rounded linear layers
    become floats again. Banded and rounded tables stay, and so do tables with a `padding_idx`,
    whose row plain cores would make zero.

    Args:
        model: Any module. Make its optimiser afterwards, since the layers get new parameters.

    Returns:
        The model, or the new layer if `model` is itself a layer.

    Example:
        >>> import pympo, torch
        >>> small = pympo.compress(torch.nn.Sequential(torch.nn.Linear(64, 64)), budget=0.5)
        >>> isinstance(pympo.free_gauge(small)[0].cores[0], torch.nn.Parameter)
        True
    """
    require_loaded(model)
    weights = filter(is_constrained, find_weights(model))
    return replace(model, {weight: _unconstrained(weight) for weight in weights})


def is_constrained(weight: Weight) -> bool:
    """Whether `free_gauge` would change its format."""
    if isinstance(weight.form, GaugeFixedFormat):
        return all(table.padding_idx is None for table in weight.embeddings)
    if weight.form is None or weight.cores or weight.embeddings:
        return False
    return isinstance(weight.form, MPOFormat) or weight.kind == "dense"


def _unconstrained(weight: Weight) -> WeightFormat:
    if not isinstance(weight.form, MPOFormat):
        return Dense(weight.matrix())
    cores = [in_float64(core.detach()) for core in weight.form.cores()]
    move_centre(cores, 0, len(cores) - 1)  # the gauge of TT-SVD, which trains well
    return MPO(trainable(cores, weight.dtype), weight.shape)


def decompose_layers(model: nn.Module, chi: int) -> None:
    """Make every dense linear weight its TT-SVD, in place. Unlike `compress`, even if it grows."""
    changes: dict[Weight, WeightFormat] = {}
    for weight in find_weights(model):
        if weight.kind == "dense" and weight.linears:
            matrix = matrix_of(weight.linears[0])
            changes[weight] = decomposed_mpo(matrix, chi)
    replace(model, changes)


def _by_padding(weight: Weight) -> list[Weight]:
    """Split up the layers that see different matrices: an `MPOEmbedding` zeroes its padding row."""
    parts: dict[int | None, dict] = {}
    for name, layer in weight.users.items():
        zeroed = layer.padding_idx if isinstance(layer, MPOEmbedding) else None
        parts.setdefault(zeroed, {})[name] = layer
    return [Weight(users) for users in parts.values()]
