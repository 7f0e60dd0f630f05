"""Building each small MPO weight, and each network's, once for all the passes of a step."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from pympo.mpo.contraction import to_matrices
from pympo.nn.discovery import shape_of
from pympo.nn.formats.network_slice import NetworkSlice, slices_by_stack
from pympo.nn.formed import FormLayer
from pympo.nn.kept import LARGEST_KEPT_WEIGHT
from pympo.nn.linear import MPOLinear


@contextmanager
def pinned_weights(model: nn.Module) -> Iterator[None]:
    """In this block gradients gather on dense weights; on leaving it they go on to the cores."""
    with _pinned_mpos(model), _pinned_slices(model):
        yield


@contextmanager
def _pinned_slices(model: nn.Module) -> Iterator[None]:
    matrices: dict[NetworkSlice, Tensor] = {}
    for stack, slices in slices_by_stack(model).items():
        tiles = [block.unbind() for block in stack.tiles()]  # indexing has a costly backward pass
        for part in slices:
            own = [tiles[part.where.block][role] for role in part.roles]
            matrices[part] = part.from_tiles(torch.stack(own))
    leaves = {part: W.detach().requires_grad_(W.requires_grad) for part, W in matrices.items()}
    for part, leaf in leaves.items():
        part.pinned = leaf
    try:
        yield
    finally:
        for part in leaves:
            part.pinned = None
    if reached := {matrices[part]: W.grad for part, W in leaves.items() if W.grad is not None}:
        torch.autograd.backward(list(reached), list(reached.values()))


@contextmanager
def _pinned_mpos(model: nn.Module) -> Iterator[None]:
    """Layers whose cores have the same shapes are contracted together, in batched products."""
    groups = _alike(model)
    stacks = [
        to_matrices([layer._core_list() for layer in group], shape_of(group[0])) for group in groups
    ]
    leaves = [stack.detach().unbind() for stack in stacks]
    for group, weights in zip(groups, leaves, strict=True):
        for layer, weight in zip(group, weights, strict=True):
            layer._kept.pin(weight.requires_grad_())
    try:
        yield
    finally:
        for group in groups:
            for layer in group:
                layer._kept.pin(None)
    if stacks:
        gradients = [torch.stack([_gradient(weight) for weight in weights]) for weights in leaves]
        torch.autograd.backward(stacks, gradients)


def _alike(model: nn.Module) -> list[list[MPOLinear]]:
    groups = defaultdict(list)
    for layer in model.modules():
        if (
            isinstance(layer, MPOLinear)
            and not isinstance(layer, FormLayer)
            and layer.path != "direct"
            and layer.in_features * layer.out_features <= LARGEST_KEPT_WEIGHT
            and all(core.requires_grad for core in layer._core_list())
        ):
            cores = tuple((core.shape, core.dtype, core.device) for core in layer._core_list())
            groups[shape_of(layer), cores].append(layer)
    return list(groups.values())


def _gradient(leaf: Tensor) -> Tensor:
    return torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
