"""The truncated SVD that TT-SVD and rounding take at each bond, and its derivative."""

from collections.abc import Sequence
from math import hypot, inf, sqrt
from typing import Any

import torch
from torch import Tensor

from pympo.errors import InputError, PympoError

_EPS = torch.finfo(torch.float64).eps


def require_tolerance(tol: float | None) -> None:
    if tol is not None and not 0 <= tol < inf:
        raise InputError(f"tol is a relative error, such as 0.1; it cannot be {tol!r}.")


class Truncation:
    """Cuts one bond after another, and tracks the weight that it discards.

    Bond k keeps at most `max_bonds[k]` singular values, and never those that are rounding noise in
    `dtype`. With `tol`, the whole sweep may discard a squared weight of (tol · ‖W‖)², and each
    bond may spend an equal share of what the earlier ones left.
    """

    def __init__(self, max_bonds: Sequence[int], tol: float | None, dtype: torch.dtype) -> None:
        require_tolerance(tol)
        self._max_bonds = max_bonds
        self._tol = float(tol or 0)
        self._input_eps = min(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps)
        self._norm = 1.0
        self.singular_values: list[Tensor] = []
        self.error = 0.0
        """√(Σ σ²) over all discarded singular values."""

    def basis(self, X: Tensor) -> Tensor:
        """The left singular vectors U (m, r) of the next unfolding X (m, n), so that X ≈ U Uᴴ X."""
        U, s, Vh = thin_svd(X.detach() if X.requires_grad else X)
        rank = self._rank(s.tolist(), max(self._input_eps, _EPS * max(X.shape)))
        U, s = _with_derivative(X, U, s, Vh.mH, rank) if X.requires_grad else (U[:, :rank], s)
        self.singular_values.append(s)
        return U

    def _rank(self, s: list[float], noise: float) -> int:
        bond = len(self.singular_values)
        if bond == 0:
            self._norm = hypot(*s) or 1.0
        unspent = max(0.0, self._tol**2 - (self.error / self._norm) ** 2)
        share = self._norm * sqrt(unspent / (len(self._max_bonds) - bond))
        rank = min(len(s), self._max_bonds[bond])
        lost = hypot(*s[rank:])
        while rank > 1 and (s[rank - 1] <= noise * s[0] or hypot(lost, s[rank - 1]) <= share):
            rank, lost = rank - 1, hypot(lost, s[rank - 1])
        self.error = hypot(self.error, lost)
        return rank


def thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD, taken of the tall orientation, where LAPACK is several times faster."""
    if matrix.shape[0] >= matrix.shape[1]:
        return torch.linalg.svd(matrix, full_matrices=False)
    v, s, uh = torch.linalg.svd(matrix.T, full_matrices=False)
    return uh.T, s, v.T


def _with_derivative(X: Tensor, U: Tensor, s: Tensor, V: Tensor, r: int) -> tuple[Tensor, Tensor]:
    """U[:, :r] and s of X = U diag(s) Vᴴ, each plus its first-order change under dX = 0.

    torch's own derivative divides by the gap between every two singular values, so it is NaN for
    equal or zero ones, as in A + A. But turning the kept vectors among themselves changes only the
    gauge, and is left out here. With P = Uᴴ dX V, for a kept k and the discarded d:

        dσ = Re diag P
        du_k = Σ_d u_d (P_dk σ_k + P̄_kd σ_d) / (σ_k² − σ_d²) + (1 − U Uᴴ) dX v_k / σ_k

    A cut between equal values has no derivative, and their term counts as zero.
    """
    dX = X - X.detach()
    dXV = dX @ V
    P = U.mH @ dXV
    kept, cut, noise = s[:r], s[r:, None], _EPS * max(X.shape) * s[0]

    def over(numerator: Tensor, gap: Tensor) -> Tensor:
        return numerator * gap.reciprocal().where(gap > noise, 0)

    mixing = over(over(P[r:, :r] * kept + P[:r, r:].mH * cut, kept + cut), kept - cut)
    dU = U[:, r:] @ mixing + over(dXV[:, :r] - U @ P[:, :r], kept)
    return U[:, :r] + dU, s + P.diagonal().real


def first_order(tensor: Tensor) -> Tensor:
    """The tensor, for a computation that is exact only to first order. Higher orders raise."""
    return _FirstOrder.apply(tensor) if tensor.requires_grad else tensor


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _FinalGradient.apply(grad, *ctx.saved_tensors)


class _FinalGradient(torch.autograd.Function):
    """Unlike `once_differentiable`, it depends on the input, so `autograd.grad` cannot skip it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(grad: Tensor, tensor: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise PympoError(
            "Rounding, spectra and norms of an MPO have first derivatives only. "
            "For higher ones of a norm, use A.dot(A)."
        )
