"""Building each small MPO weight once for all the passes of a step."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from pympo.nn.kept import LARGEST_KEPT_WEIGHT
from pympo.nn.linear import MPOLinear


@contextmanager
def pinned_weights(model: nn.Module) -> Iterator[None]:
    """In this block gradients gather on dense weights; on leaving it they go on to the cores."""
    weights = {
        layer: layer.weight
        for layer in model.modules()
        if isinstance(layer, MPOLinear)
        and not hasattr(layer, "form")
        and layer.path != "direct"
        and layer.in_features * layer.out_features <= LARGEST_KEPT_WEIGHT
        and all(core.requires_grad for core in layer.cores)
    }
    leaves = [weight.detach().requires_grad_() for weight in weights.values()]
    for layer, leaf in zip(weights, leaves, strict=True):
        layer._pinned = leaf
    try:
        yield
    finally:
        for layer in weights:
            layer._pinned = None
    if weights:
        gradients = [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves]
        torch.autograd.backward(list(weights.values()), gradients)
