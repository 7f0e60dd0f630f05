"""The one truncated SVD, under both TT-SVD and rounding."""

from collections.abc import Sequence
from math import inf

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import has_float64


def require_tolerance(tol: float | None) -> None:
    if tol is not None and not 0 <= tol < inf:
        raise InputError(f"tol is a relative error, such as 0.1; it cannot be {tol!r}.")


class Truncation:
    """Splits off one site after another, and keeps account of what it discards.

    Bond k keeps at most `max_bonds[k]` singular values, and never those that are rounding noise in
    `dtype`. With `tol`, the whole sweep may discard a squared weight of (tol · norm)², and each
    bond may spend an equal share of what the earlier ones left.
    """

    def __init__(
        self, max_bonds: Sequence[int], tol: float | None, norm: float, dtype: torch.dtype
    ) -> None:
        require_tolerance(tol)
        self._max_bonds = max_bonds
        self._budget = ((tol or 0.0) * norm) ** 2
        self._input_eps = min(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps)
        self.singular_values: list[Tensor] = []
        self.discarded = 0.0
        """Σ σ² over all discarded singular values."""

    def split(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """M (m, n) ≈ U (m, r) · R (r, n), where U has orthonormal columns and R = diag(s) Vᵀ."""
        bond = len(self.singular_values)
        u, s, vh = thin_svd(matrix)
        tails = s.square().flip(0).cumsum(0).flip(0)  # tails[r] is what keeping r values discards
        share = max(0.0, self._budget - self.discarded) / (len(self._max_bonds) - bond)
        noise = s[0] * max(self._input_eps, torch.finfo(s.dtype).eps * max(matrix.shape))
        needed = int(((tails > share) & (s > noise)).sum())
        rank = max(1, min(needed, self._max_bonds[bond]))
        self.singular_values.append(s)
        self.discarded += float(s[rank:].square().sum())
        return u[:, :rank], s[:rank, None] * vh[:rank]


def thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD, taken of the tall orientation, where LAPACK is several times faster."""
    if matrix.shape[0] >= matrix.shape[1]:
        return torch.linalg.svd(matrix, full_matrices=False)
    v, s, uh = torch.linalg.svd(matrix.T, full_matrices=False)
    return uh.T, s, v.T


def squared_singular_values(matrix: Tensor) -> Tensor:
    """σ², largest first and on the CPU, as the eigenvalues of the smaller Gram matrix.

    That is many times faster than an SVD, but each is off by about ε σ₁², and so may be negative.
    """
    gram = matrix @ matrix.T if len(matrix) <= matrix.shape[1] else matrix.T @ matrix
    return torch.linalg.eigvalsh(gram if has_float64(gram.device) else gram.cpu()).flip(0).cpu()
