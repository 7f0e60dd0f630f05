"""Building the layers that take the place of a weight's. `replace` is the only caller."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.cores import modes_of
from pympo.mpo.layout import Layout
from pympo.nn.discovery import Embedding, Layer, is_conv1d
from pympo.nn.embedding import MPOEmbedding
from pympo.nn.formats import Dense, GaugeFixedFormat, WeightFormat
from pympo.nn.formats.base import damaged
from pympo.nn.formed import FormEmbedding, FormLinear, GaugedLinear
from pympo.nn.linear import MPOLinear

if TYPE_CHECKING:
    from pympo.nn.weights import Weight

Held = WeightFormat | Sequence[Tensor] | Tensor
"""A form, plain cores or a dense matrix."""

_CONV1D = "_stands_for_conv1d"  # a layer's note of the class to turn back into


def layers_around(weight: "Weight", held: Held) -> list[nn.Module]:
    """A new layer for each of the weight's, all around the same parameters."""
    if isinstance(held, Dense):
        held = held.matrix()
    if isinstance(held, WeightFormat | Tensor) and tuple(held.shape) != weight.shape:
        raise InputError(
            f"The weights do not fit the model ({weight.name or 'the layer'} has shape "
            f"{weight.shape}, not {tuple(held.shape)})."
        )
    layers: list[Any]
    if isinstance(held, WeightFormat):
        layers = _around_form(weight, held)
    elif isinstance(held, Tensor):
        layers = _around_matrix(weight, held)
    else:
        layers = _around_cores(weight, held)
    for old, new in zip(weight.layers, layers, strict=True):
        new.train(old.training)
        if isinstance(new, MPOLinear | FormLinear):
            setattr(new, _CONV1D, _conv1d_class(old))
        if isinstance(new, MPOLinear) and isinstance(old, MPOLinear):
            new.path = old.path
    return layers


def _around_form(weight: "Weight", form: WeightFormat) -> list[nn.Module]:
    if weight.device.type != "meta":
        form.to(weight.dtype).to(weight.device)
    form.requires_grad_(weight.requires_grad)
    linear: Any = GaugedLinear if isinstance(form, GaugeFixedFormat) else FormLinear
    return [
        FormEmbedding(form, old.padding_idx)
        if isinstance(old, Embedding)
        else linear(form, old.bias)
        for old in weight.layers
    ]


def _around_cores(weight: "Weight", cores: Sequence[Tensor]) -> list[nn.Module]:
    Layout(*weight.shape, *modes_of(cores))
    shared = nn.ParameterList(_parameter(weight, core) for core in cores)
    return [
        MPOEmbedding._like(old, shared)
        if isinstance(old, Embedding)
        else MPOLinear._holding(shared, weight.shape[1], weight.shape[0], old.bias)
        for old in weight.layers
    ]


def _around_matrix(weight: "Weight", matrix: Tensor) -> list[nn.Module]:
    rows, columns = weight.shape
    conv1d = _conv1d_class(weight.layers[0])
    if not all(map(_conv1d_class, weight.layers)):
        conv1d = None  # a transposed weight could not be shared
    shared = _parameter(weight, matrix if conv1d is None else matrix.T)
    layers: list[nn.Module] = []
    layer: nn.Module
    for old in weight.layers:
        if isinstance(old, Embedding):
            layer = nn.Embedding(rows, columns, old.padding_idx, _weight=shared)
        else:
            with torch.device("meta"):
                layer = nn.Linear(columns, rows) if conv1d is None else conv1d(rows, columns)
            layer.register_parameter("bias", old.bias)
        layer.weight = shared
        layers.append(layer)
    return layers


def _parameter(weight: "Weight", values: Tensor) -> nn.Parameter:
    if not values.is_floating_point():
        raise damaged(f"{weight.name or 'the layer'} is given as {values.dtype}")
    if weight.device.type != "meta":
        values = values.to(weight.dtype).to(weight.device)
    return nn.Parameter(values.detach().contiguous(), weight.requires_grad)


def _conv1d_class(layer: Layer) -> Any:
    return type(layer) if is_conv1d(layer) else getattr(layer, _CONV1D, None)
