"""Alternating least squares: improve one core at a time, with the others held fixed.

It minimises ‖(W − Ŵ) S‖² = tr(E C Eᵀ), where E = W − Ŵ and C = S Sᵀ is the `metric`. Ŵ is linear in
one core A: as an interleaved tensor it is L · A · R, with L and R the core's environments. The
normal equations have (χ² · in mode)² entries, too many to form, so each is solved by a few steps of
conjugate gradients. A step costs one product with C, and its exact line search cannot go uphill.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pympo.tensor.canonical import move_centre
from pympo.tensor.contraction import to_matrix
from pympo.tensor.cores import modes_of
from pympo.tensor.decompose import deinterleave, interleave
from pympo.tensor.layout import Layout

_STEPS_PER_CORE = 4
_MIN_IMPROVEMENT = 2e-3  # of the error, for another sweep to be worth its time
_MAX_MULTIPLICATIONS = 4e12  # about a minute of a CPU; the first sweeps bring most of the gain


def affordable_sweeps(layout: Layout) -> int:
    """How many sweeps under a metric stay within the work allowed for one layer. At least one."""
    steps = 2 * max(1, layout.sites - 1) * _STEPS_PER_CORE
    each = steps * layout.out_features * layout.in_features**2
    return max(1, int(_MAX_MULTIPLICATIONS / each))


def als(
    W: Tensor, cores: Sequence[Tensor], metric: Tensor | None, sweeps: int
) -> tuple[list[Tensor], list[float]]:
    """Better cores for W (out, in), and tr(E C Eᵀ) at the start and after each sweep.

    `metric` (in, in) is positive semi-definite, in W's dtype; None stands for the identity.
    """
    cores = [core.to(W.dtype) for core in cores]
    layout = Layout(W.shape[0], W.shape[1], *modes_of(cores))
    last = layout.sites - 1
    move_centre(cores, last, 0)
    fit = _Fit(W - to_matrix(cores, (W.shape[0], W.shape[1])), metric, layout)
    errors = [fit.error()]
    for _ in range(sweeps):
        for site, following in pairwise([*range(last), *range(last, -1, -1)]):
            cores[site] = cores[site] + fit.improve(cores, site).view(cores[site].shape)
            move_centre(cores, site, following)
        errors.append(fit.error())
        if errors[-1] >= (1 - _MIN_IMPROVEMENT) * errors[-2]:
            break
    return cores, errors


class _Fit:
    """The residual E and its weighted form E C, as flat interleaved tensors."""

    def __init__(self, residual: Tensor, metric: Tensor | None, layout: Layout) -> None:
        self._metric, self._layout = metric, layout
        self._residual = interleave(residual, layout).flatten()
        self._weighted = self._weigh(self._residual).clone()
        diagonal = residual.new_ones(()) if metric is None else metric.diagonal()
        self._diagonal = interleave(diagonal.expand_as(residual), layout).flatten()

    def error(self) -> float:
        return max(0.0, _dot(self._residual, self._weighted))

    def improve(self, cores: Sequence[Tensor], site: int) -> Tensor:
        """Return an update (left bond, out · in, right bond) for one core, and apply it to E."""
        left, right = _environments(cores, site)
        curvature = _project(self._diagonal, left.square(), right.square())  # Jacobi, from diag C
        curvature = curvature.clamp(min=max(1e-6 * float(curvature.max()), 1e-30))
        change, direction = torch.zeros_like(curvature), torch.zeros_like(curvature)
        previous = 1.0
        for _ in range(_STEPS_PER_CORE):
            gradient = _project(self._weighted, left, right)
            descent = gradient / curvature
            size = _dot(gradient, descent)
            direction = descent + (size / previous) * direction
            moved = _expand(direction, left, right)
            weighted = self._weigh(moved)
            second_derivative = _dot(moved, weighted)
            if size <= 0 or second_derivative <= 0:
                break
            length, previous = _dot(gradient, direction) / second_derivative, size
            change.add_(direction, alpha=length)
            self._residual.sub_(moved, alpha=length)
            self._weighted.sub_(weighted, alpha=length)
        return change

    def _weigh(self, tensor: Tensor) -> Tensor:
        matrix = deinterleave(tensor, self._layout)
        weighted = matrix if self._metric is None else matrix @ self._metric
        return interleave(weighted, self._layout).flatten()


def _environments(cores: Sequence[Tensor], site: int) -> tuple[Tensor, Tensor]:
    """L (modes before the site, left bond) and R (right bond, modes after it)."""
    left = right = cores[0].new_ones(1, 1)
    for core in cores[:site]:
        left = (left @ core.flatten(1)).view(-1, core.shape[3])
    for core in reversed(cores[site + 1 :]):
        right = (core.flatten(0, 2) @ right).view(core.shape[0], -1)
    return left, right


def _expand(core: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """L · A · R, flat."""
    return (left @ (core @ right).flatten(1)).flatten()


def _project(tensor: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Lᵀ · T · Rᵀ, the adjoint of `_expand`."""
    reduced = left.T @ tensor.view(len(left), -1)
    return reduced.view(len(reduced), -1, right.shape[1]) @ right.T


def _dot(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())
