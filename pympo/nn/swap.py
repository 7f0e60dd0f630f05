"""Exchanging the layers of a model: dense for MPO, and back."""

from collections.abc import Mapping
from copy import deepcopy
from typing import TypeVar

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.discovery import Linear, is_conv1d, is_linear, shape_of
from pympo.nn.embedding import MPOEmbedding
from pympo.nn.linear import MPOLinear

Model = TypeVar("Model", bound=nn.Module)
_CONV1D = "_stands_for_conv1d"  # an MPOLinear's note of the class to turn back into


def swap(model: Model, replacements: Mapping[nn.Module, nn.Module]) -> Model:
    """Replace modules under all of their names, in place. The model itself may be one of them."""
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if name and module in replacements:
            model.set_submodule(name, replacements[module])
    return replacements.get(model, model)  # type: ignore[return-value]


def mpo_in_place_of(layer: Linear, cores: nn.ParameterList) -> MPOLinear:
    """A layer of the same shape around these cores and the old layer's bias."""
    out_features, in_features = shape_of(layer)
    mpo = MPOLinear._holding(cores, in_features, out_features, layer.bias)
    setattr(mpo, _CONV1D, type(layer) if is_conv1d(layer) else getattr(layer, _CONV1D, None))
    return mpo.train(layer.training)


def decompose_layers(model: nn.Module, chi: int) -> None:
    """Make every `nn.Linear` its TT-SVD, in place. Unlike `compress`, even if it then grows."""
    layers = [module for module in model.modules() if isinstance(module, nn.Linear)]
    swap(model, {layer: MPOLinear.from_linear(layer, chi) for layer in layers})


def load_state_dict(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Make a dense model the compressed one that `state_dict` came from, in place, and return it.

    A layer becomes an MPO where the tensors are cores. A model on the meta device takes the tensors
    themselves, so that its dense weights are never allocated.
    """
    replacements: dict[nn.Module, nn.Module] = {}
    shared: dict[Tensor, nn.ParameterList] = {}  # by the dense weight
    for name, layer in model.named_modules():
        if not (is_linear(layer) or isinstance(layer, nn.Embedding)):
            continue
        prefix, cores = f"{name}.cores".lstrip("."), nn.ParameterList()
        weight = layer.cores[0] if isinstance(layer, MPOLinear) else layer.weight
        while (core := state_dict.get(f"{prefix}.{len(cores)}")) is not None:
            cores.append(nn.Parameter(weight.new_empty(core.shape), weight.requires_grad))
        if cores:
            cores = shared.setdefault(weight, cores)
            if isinstance(layer, nn.Embedding):
                replacements[layer] = MPOEmbedding._like(layer, cores)
            else:
                replacements[layer] = mpo_in_place_of(layer, cores)
    model = swap(model, replacements)
    try:
        model.load_state_dict(state_dict, assign=any(p.is_meta for p in model.parameters()))
    except RuntimeError as error:
        swap(model, {new: old for old, new in replacements.items()})
        first_problem = str(error).splitlines()[1].strip()[:200]
        raise InputError(f"The weights do not fit the model ({first_problem})") from error
    return model


def decompress(model: Model, *, inplace: bool = False) -> Model:
    """The same function with plain dense layers. Layers that shared cores share their weight."""
    model = model if inplace else deepcopy(model)
    vars(model).pop("compression_report", None)
    replacements: dict[nn.Module, nn.Module] = {}
    weights: dict[Tensor, Tensor] = {}  # by first core
    for module in model.modules():
        if isinstance(module, MPOEmbedding):
            replacements[module] = module.to_embedding()
        elif isinstance(module, MPOLinear):
            dense = replacements[module] = _dense_layer(module)
            dense.weight = weights.setdefault(module.cores[0], dense.weight)
            dense.register_parameter("bias", module.bias)
    return swap(model, replacements)


def _dense_layer(layer: MPOLinear) -> nn.Linear:
    linear = layer.to_linear()
    if (conv1d_class := getattr(layer, _CONV1D, None)) is None:
        return linear
    with torch.device("meta"):
        conv1d = conv1d_class(layer.out_features, layer.in_features)
    conv1d.weight = nn.Parameter(linear.weight.T.contiguous(), linear.weight.requires_grad)
    return conv1d.train(layer.training)
