"""Finding and measuring the linear layers and the embeddings of any model."""

import hashlib
from collections.abc import Iterable
from typing import TypeGuard

import torch
from torch import Tensor, nn

from pympo.nn.formats import Adapted, NetworkSlice, WeightFormat
from pympo.nn.indirect import is_convolution, matrix_shape
from pympo.nn.layers import CompactEmbedding, CompactLayer, CompactLinear
from pympo.nn.plugins import comes_from, plugins

Linear = nn.Linear | CompactLinear
"""A transposed layer passes for one too; `matrix_of` and `shape_of` hide the difference."""
Embedding = nn.Embedding | CompactEmbedding
Layer = Linear | Embedding


def is_transposed(module: nn.Module) -> bool:
    """Whether it is a linear layer with a weight (in, out), such as GPT-2's `Conv1D`."""
    return any(plugin.is_transposed_linear(module) for plugin in plugins())


def is_linear(module: nn.Module) -> TypeGuard[Linear]:
    return isinstance(module, Linear) or is_transposed(module)


def is_layer(module: nn.Module) -> TypeGuard[Layer]:
    """A convolution is one too, though it is neither linear nor an embedding."""
    return isinstance(module, Layer) or is_transposed(module) or is_convolution(module)


def is_quantised(module: nn.Module) -> bool:
    """Whether torch or another library has rounded its weights. Our own formats do not count."""
    weight = module._parameters.get("weight") if is_layer(module) else None
    if weight is not None and not nn.parameter.is_lazy(weight):
        is_narrow = weight.itemsize == 1 or not (weight.is_floating_point() or weight.is_complex())
        if is_narrow or type(weight).__module__.startswith(("torchao.", "optimum.quanto.")):
            return True
    is_torchs = comes_from(module, "torch.ao.nn.quantized.")
    return is_torchs or any(plugin.is_quantised(module) for plugin in plugins())


def is_compressed(model: nn.Module) -> bool:
    return any(isinstance(module, CompactLayer) for module in model.modules())


def linear_layers(model: nn.Module) -> dict[str, Linear]:
    """The linear layers of every kind, by their dotted names."""
    return {name: module for name, module in model.named_modules() if is_linear(module)}


def matrix_of(layer: Layer) -> Tensor:
    """The weight as (out, in), or a table as (rows, width)."""
    if isinstance(layer, CompactLayer):
        return layer.matrix()
    if is_convolution(layer):
        return layer.weight.flatten(1)
    return layer.weight.T if is_transposed(layer) else layer.weight


def shape_of(layer: Layer) -> tuple[int, int]:
    """That of `matrix_of`, without contracting anything."""
    if isinstance(layer, Embedding):
        return layer.num_embeddings, layer.embedding_dim
    if is_convolution(layer):
        return matrix_shape(layer)
    if is_transposed(layer):
        return layer.weight.shape[1], layer.weight.shape[0]
    return layer.out_features, layer.in_features


def count_parameters(module: nn.Module) -> int:
    """Its parameters, with each rounded number counted as one and their scales as none."""
    formats = [each for each in module.modules() if isinstance(each, WeightFormat)]
    # An adapted weight's parts count in its place, and so do the nodes that slices share.
    formats = [each for each in formats if not isinstance(each, Adapted | NetworkSlice)]
    nested = {part for each in formats for part in each.modules() if part is not each}
    rounded = sum(
        each.parameter_count - sum(p.numel() for p in each.parameters())
        for each in formats
        if each not in nested
    )
    return sum(parameter.numel() for parameter in module.parameters()) + rounded


def count_bytes(module: nn.Module) -> int:
    """The bytes of its `state_dict`, in which a shared tensor counts once."""
    tensors = module.state_dict(keep_vars=True).values()
    return sum({id(t): t.nbytes for t in tensors if isinstance(t, Tensor)}.values())


def fingerprint(model: nn.Module) -> str:
    """The SHA-256 of a model's tensors, in the order of their names."""
    return digest_of(tensor for _, tensor in sorted(model.state_dict().items()))


def digest_of(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
