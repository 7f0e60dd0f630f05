"""Contracting an MPO: into its matrix, or directly with an input."""

from collections.abc import Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.mpo.cost import Tree
from pympo.mpo.direct import run_sweep
from pympo.mpo.plan import Sweep, merge_order


def to_matrix(cores: Iterable[Tensor], shape: tuple[int, int] | None = None) -> Tensor:
    """The (∏ out modes, ∏ in modes) matrix of an MPO, or its top left corner of `shape`."""
    cores = list(cores)
    merged = _merge(cores, merge_order(cores))
    matrix = merged.view(merged.shape[1:3])
    return matrix if shape in (None, matrix.shape) else matrix[: shape[0], : shape[1]]


def contract(
    cores: Sequence[Tensor], sweep: Sweep, x: Tensor, bias: Tensor | None, out_features: int
) -> Tensor:
    """x Wᵀ + bias without forming W, the top left (out_features, x.shape[-1]) of the MPO."""
    matrices = []
    for step in sweep.steps:
        core = _merge(cores, step.tree)
        core = core.permute(1, 3, 0, 2) if sweep.mirrored else core
        matrices.append(core.reshape(step.m, step.k))

    if in_padding := sweep.inputs - x.shape[-1]:
        x = F.pad(x, (0, in_padding))
    if out_padding := sweep.outputs - out_features:
        bias = None if bias is None else F.pad(bias, (0, out_padding))
    y = run_sweep(sweep, matrices, x, bias)
    return y[..., :out_features].contiguous() if out_padding else y


def _merge(cores: Sequence[Tensor], tree: Tree) -> Tensor:
    """One core for the sites of `tree`: C[a, (o p), (i j), b] = Σₓ L[a, o, i, x] R[x, p, j, b]."""
    if isinstance(tree, int):
        return cores[tree]
    left, right = _merge(cores, tree[0]), _merge(cores, tree[1])
    (a, o, i, bond), (_, p, j, b) = left.shape, right.shape
    product = torch.mm(left.reshape(-1, bond), right.reshape(bond, -1))
    return product.view(a * o, i, p, j * b).transpose(1, 2).reshape(a, o * p, i * j, b)
