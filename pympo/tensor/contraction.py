"""Contracting an MPO: into its matrix, or directly with an input.

The direct path is a sweep, which plan.py chooses. Each of its steps views the state as
(lead, k, trail) and multiplies the middle axis by an (m, k) matrix of merged cores. Where the
states would grow large, the rows go through in chunks.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.tensor.cost import Tree, is_one_product
from pympo.tensor.plan import Path, Sweep, choose_sweep, is_symbolic, merge_order


def to_matrix(cores: Iterable[Tensor], shape: tuple[int, int] | None = None) -> Tensor:
    """W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :], cut to `shape`."""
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
    sweep = choose_sweep(cores, x, path, cached=False)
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


def run_sweep(sweep: Sweep, matrices: Sequence[Tensor], x: Tensor, bias: Tensor | None) -> Tensor:
    """(…, in) → (…, out), with one matrix for each step of the sweep."""
    if is_symbolic(size := x.numel()) or size <= sweep.chunk * sweep.inputs:
        return _sweep_at_once(sweep, matrices, x, bias)
    y = _ChunkedSweep.apply(x.reshape(-1, sweep.inputs), bias, sweep, *matrices)
    return y.view(*x.shape[:-1], sweep.outputs)


def _sweep_at_once(
    sweep: Sweep, matrices: Sequence[Tensor], x: Tensor, bias: Tensor | None
) -> Tensor:
    state = x
    for step, matrix in zip(sweep.steps, matrices, strict=True):
        state = _multiply(matrix, state, step.trail)
    y = state.view(*x.shape[:-1], sweep.outputs)
    if bias is None:
        return y
    return y + (bias if bias.dtype == y.dtype else bias.to(y.dtype))  # autocast narrows only y


class _ChunkedSweep(torch.autograd.Function):
    """A sweep of (rows, in) that saves only its input, and computes each chunk's states again.

    The backward pass is made of differentiable operations, so it has a gradient in turn.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, bias: Tensor | None, sweep: Sweep, *matrices: Tensor) -> Tensor:
        first, *later = x.split(sweep.chunk)
        result = _sweep_at_once(sweep, matrices, first, bias)
        y = result.new_empty(len(x), sweep.outputs)  # only now is the dtype known, under autocast
        head, *tails = y.split(sweep.chunk)
        head.copy_(result)
        for rows, out in zip(later, tails, strict=True):
            out.copy_(_sweep_at_once(sweep, matrices, rows, bias))
        return y

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, _, ctx.sweep, *matrices = inputs
        ctx.save_for_backward(x, *matrices)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, *matrices = ctx.saved_tensors
        needs_x, needs_bias, _, *needs_matrices = ctx.needs_input_grad
        chunk, trails = ctx.sweep.chunk, [step.trail for step in ctx.sweep.steps]
        matrices = [matrix.to(dy.dtype) for matrix in matrices]
        wide = torch.promote_types(dy.dtype, torch.float32)  # for sums over many chunks
        sums = [torch.zeros_like(matrix, dtype=wide) for matrix in matrices]
        dx = None
        for start in range(0, len(x), chunk):
            rows = slice(start, start + chunk)
            states, grad = [x[rows].to(dy.dtype)], dy[rows].contiguous()
            if any(needs_matrices):
                for n in range(len(matrices) - 1):
                    states.append(_multiply(matrices[n], states[n], trails[n]))
            for n in reversed(range(len(matrices))):
                if any(needs_matrices):
                    sums[n] = sums[n] + _gradient(matrices[n], grad, states.pop(), trails[n])
                if n > 0 or needs_x:
                    grad = _multiply(matrices[n].mH, grad, trails[n])
            if needs_x:
                dx = grad.new_empty(x.shape) if dx is None else dx
                dx[rows] = grad.view(-1, x.shape[1])
        return dx, dy.sum(0) if needs_bias else None, None, *sums


def _multiply(matrix: Tensor, state: Tensor, trail: int) -> Tensor:
    """Σₖ matrix[m, k] · state[lead, k, trail], whatever shape the state's elements come in."""
    m, k = matrix.shape
    if trail == 1:
        return F.linear(state.reshape(-1, k), matrix)
    if not is_symbolic(size := state.numel()) and size == k * trail:
        return torch.mm(matrix, state.reshape(k, trail))
    state = state.reshape(-1, k, trail)
    if is_one_product(m, k, trail):
        return F.linear(state.mT.contiguous(), matrix).mT.contiguous()
    return torch.bmm(matrix.expand(state.shape[0], m, k), state)


def _gradient(matrix: Tensor, grad: Tensor, state: Tensor, trail: int) -> Tensor:
    """The matrix's gradient in `_multiply`: Σ grad[lead, m, trail] · conj state[lead, k, trail]."""
    m, k = matrix.shape
    grad, state = grad.reshape(-1, m, trail), state.conj().reshape(-1, k, trail)
    if is_one_product(m, k, trail):
        return grad.mT.reshape(-1, m).T @ state.mT.reshape(-1, k)
    return torch.bmm(grad, state.mT).sum(0)
