"""Finding and measuring the linear layers and the embeddings of any model."""

import hashlib
from collections.abc import Iterable
from typing import TypeGuard

import torch
from torch import Tensor, nn

from pympo.nn.embedding import MPOEmbedding
from pympo.nn.formats import NetworkSlice, WeightFormat
from pympo.nn.formed import FormEmbedding, FormLayer, FormLinear
from pympo.nn.linear import MPOLinear
from pympo.nn.module import CompactLayer

Linear = nn.Linear | MPOLinear | FormLinear
"""GPT-2's `Conv1D` passes for one too; `matrix_of` and `shape_of` hide its transposed weight."""
Embedding = nn.Embedding | MPOEmbedding | FormEmbedding
Layer = Linear | Embedding


def is_conv1d(module: nn.Module) -> bool:
    kind = type(module)
    return kind.__name__ == "Conv1D" and kind.__module__.startswith("transformers.")


def is_linear(module: nn.Module) -> TypeGuard[Linear]:
    return isinstance(module, Linear) or is_conv1d(module)


def is_layer(module: nn.Module) -> TypeGuard[Layer]:
    return isinstance(module, Layer) or is_conv1d(module)


def is_compressed(model: nn.Module) -> bool:
    return any(isinstance(module, CompactLayer) for module in model.modules())


def linear_layers(model: nn.Module) -> dict[str, Linear]:
    """The linear layers of every kind, by their dotted names."""
    return {name: module for name, module in model.named_modules() if is_linear(module)}


def matrix_of(layer: Layer) -> Tensor:
    """The weight as (out, in), or a table as (rows, width)."""
    if isinstance(layer, CompactLayer):
        return layer.matrix()
    return layer.weight.T if is_conv1d(layer) else layer.weight


def shape_of(layer: Layer) -> tuple[int, int]:
    """That of `matrix_of`, without contracting anything."""
    if isinstance(layer, Embedding):
        return layer.num_embeddings, layer.embedding_dim
    if is_conv1d(layer):
        return layer.weight.shape[1], layer.weight.shape[0]
    return layer.out_features, layer.in_features


def count_parameters(module: nn.Module) -> int:
    """Its parameters, with each rounded number counted as one and their scales as none."""
    formats = [each for each in module.modules() if isinstance(each, WeightFormat)]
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


def weight_parameters(layer: Layer) -> int:
    """How many numbers hold the layer's weight; a bias is not counted."""
    if isinstance(layer, FormLayer) and isinstance(layer.form, NetworkSlice):
        return layer.form.share
    bias = getattr(layer, "bias", None)
    return count_parameters(layer) - (0 if bias is None else bias.numel())


def fingerprint(model: nn.Module) -> str:
    """The SHA-256 of a model's tensors, in the order of their names."""
    return digest_of(tensor for _, tensor in sorted(model.state_dict().items()))


def digest_of(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
