"""Contracting an MPO: into its matrix, or directly with an input."""

from collections.abc import Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.tensor.cost import Tree
from pympo.tensor.direct import run_sweep
from pympo.tensor.plan import Path, Sweep, choose_sweep, merge_order


def to_matrix(cores: Iterable[Tensor], shape: tuple[int, int] | None = None) -> Tensor:
    """Contract an MPO: W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :].

    Args:
        cores: The MPO, each core shaped (left bond, out mode, in mode, right bond).
        shape: The (out, in) size to cut the result to, if the modes were padded.

    Returns:
        The (∏ out modes, ∏ in modes) matrix, or its top left corner of `shape`. Gradients flow
        back to the cores.

    Example:
        >>> import torch, pympo
        >>> W = torch.randn(15, 16)
        >>> cores = pympo.tt_svd(W, (4, 4), (4, 4))
        >>> torch.allclose(pympo.to_matrix(cores, W.shape), W, atol=1e-5)
        True
    """
    cores = list(cores)
    merged = _merge(cores, merge_order(cores))
    matrix = merged.view(merged.shape[1:3])
    return matrix if shape in (None, matrix.shape) else matrix[: shape[0], : shape[1]]


def to_matrices(mpos: Sequence[Sequence[Tensor]], shape: tuple[int, int]) -> Tensor:
    """`to_matrix` of several MPOs whose cores have the same shapes, in batched products."""
    stacks = [torch.stack(cores) for cores in zip(*mpos, strict=True)]
    merged = _merge(stacks, merge_order(mpos[0]))
    matrices = merged.view(len(mpos), *merged.shape[2:4])
    return matrices if shape == matrices.shape[1:] else matrices[:, : shape[0], : shape[1]]


def multiply(
    cores: Sequence[Tensor], x: Tensor, bias: Tensor | None, out_features: int, path: Path = "auto"
) -> Tensor:
    """x Wᵀ + bias by the cheapest plan on this path."""
    sweep = choose_sweep(cores, x, path, kept=False)
    if sweep is None:
        return F.linear(x, to_matrix(cores, (out_features, x.shape[-1])), bias)
    return contract(cores, sweep, x, bias, out_features)


def contract(
    cores: Sequence[Tensor], sweep: Sweep, x: Tensor, bias: Tensor | None, out_features: int
) -> Tensor:
    """x Wᵀ + bias without forming W, the top left (out_features, x.shape[-1]) of the MPO."""
    matrices = []
    for tree, _, m, k, _ in sweep.steps:
        core = cores[tree] if isinstance(tree, int) else _merge(cores, tree)
        matrices.append((core.permute(1, 3, 0, 2) if sweep.mirrored else core).reshape(m, k))

    if in_padding := sweep.inputs - x.shape[-1]:
        x = F.pad(x, (0, in_padding))
    if out_padding := sweep.outputs - out_features:
        bias = None if bias is None else F.pad(bias, (0, out_padding))
    y = run_sweep(sweep, matrices, x, bias)
    return y[..., :out_features].contiguous() if out_padding else y


def _merge(cores: Sequence[Tensor], tree: Tree) -> Tensor:
    """One core for the sites of `tree`: C[a, (o p), (i j), b] = Σₓ L[a, o, i, x] R[x, p, j, b].

    The cores may all have a leading batch axis.
    """
    if isinstance(tree, int):
        return cores[tree]
    left, right = _merge(cores, tree[0]), _merge(cores, tree[1])
    (*batch, a, o, i, bond), (p, j, b) = left.shape, right.shape[-3:]
    times = torch.bmm if batch else torch.mm
    product = times(left.reshape(*batch, -1, bond), right.reshape(*batch, bond, -1))
    return product.view(-1, i, p, j * b).transpose(1, 2).reshape(*batch, a, o * p, i * j, b)
