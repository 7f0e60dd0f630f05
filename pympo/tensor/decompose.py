"""TT-SVD: from a dense matrix to an MPO (Oseledets 2011; Algorithm 1 of the paper).

The matrix is interleaved into the tensor (out₁, in₁, …, out_L, in_L), and a truncated SVD splits
off one site after another. Rounding uses the same truncation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, nan, prod, sqrt

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import has_float64, in_float64
from pympo.tensor.cores import cast_cores, require_real_and_finite
from pympo.tensor.layout import Chi, Layout, choose_layout


@dataclass(frozen=True)
class Decomposition:
    cores: list[Tensor]
    """Each (left bond, out, in, right bond); all but the last are left-orthonormal."""
    singular_values: list[Tensor]
    """For each bond, the float64 singular values of its unfolding, before truncation."""
    error_bound: float
    """√(Σ σ²) over the discarded singular values. It bounds ‖W − Ŵ‖_F in exact arithmetic."""


def tt_svd(
    W: Tensor,
    out_modes: Sequence[int],
    in_modes: Sequence[int],
    chi: Chi | None = None,
    tol: float | None = None,
) -> list[Tensor]:
    """Split a matrix into the cores of an MPO by successive truncated SVDs (TT-SVD).

    The work is done in float64. With neither `chi` nor `tol`, the result is exact.

    Args:
        W: The (out, in) matrix.
        out_modes: The factors of its row count, one for each site.
        in_modes: The factors of its column count. Modes that multiply to more than W's shape pad
            it with zeros.
        chi: The largest bond, or one limit for each bond.
        tol: The relative error allowed: ‖W − Ŵ‖_F ≤ tol · ‖W‖_F, unless `chi` cuts deeper.

    Returns:
        The cores, each (left bond, out mode, in mode, right bond), with W's dtype and device and
        without gradients.

    Example:
        >>> import torch, pympo
        >>> cores = pympo.tt_svd(torch.randn(12, 20), out_modes=(3, 4), in_modes=(4, 5), chi=2)
        >>> [tuple(core.shape) for core in cores]
        [(1, 3, 4, 2), (2, 4, 5, 1)]
    """
    return decompose(W, out_modes, in_modes, chi, tol).cores


def decompose(
    W: Tensor,
    out_modes: Sequence[int],
    in_modes: Sequence[int],
    chi: Chi | None = None,
    tol: float | None = None,
) -> Decomposition:
    """`tt_svd`, together with its singular values and its error bound.

    Args:
        W: The (out, in) matrix.
        out_modes: The factors of its row count, one for each site.
        in_modes: The factors of its column count.
        chi: The largest bond, or one limit for each bond.
        tol: The relative error allowed, as for `tt_svd`.

    Returns:
        An object with `cores`, the `singular_values` met at each bond, and `error_bound`, which is
        √(Σ σ²) over the discarded ones and bounds ‖W − Ŵ‖_F.

    Example:
        >>> import torch, pympo
        >>> W = torch.randn(16, 16, dtype=torch.float64)
        >>> result = pympo.decompose(W, (4, 4), (4, 4), chi=8)
        >>> error = (W - pympo.to_matrix(result.cores)).norm()
        >>> bool(error <= result.error_bound + 1e-9)
        True
    """
    W = (W if isinstance(W, Tensor) else torch.as_tensor(W)).detach()
    if W.ndim != 2:
        raise InputError(f"The weight has shape {tuple(W.shape)}; give an (out, in) matrix.")
    require_real_and_finite("The weight", W)
    layout = choose_layout(W.shape[0], W.shape[1], out_modes, in_modes)
    max_bonds = layout.clamp(prod(layout.out_modes + layout.in_modes) if chi is None else chi)
    if W.is_meta:
        if tol is not None:
            raise InputError("tol needs the weight's values, which a meta tensor lacks; use chi.")
        return Decomposition([W.new_empty(s) for s in layout.core_shapes(max_bonds)], [], nan)

    remainder = interleave(in_float64(W), layout).reshape(1, -1)
    truncation = Truncation(max_bonds, tol, float(remainder.norm()), W.dtype)
    *leading, last = zip(layout.out_modes, layout.in_modes, strict=True)
    cores = []
    for site in leading:
        left = len(remainder)
        basis, remainder = truncation.split(remainder.reshape(left * prod(site), -1))
        cores.append(basis.reshape(left, *site, -1))
    cores.append(remainder.reshape(-1, *last, 1))
    return Decomposition(
        cast_cores(cores, W.dtype, W.device), truncation.singular_values, sqrt(truncation.discarded)
    )


def require_tolerance(tol: float | None) -> None:
    if tol is not None and not 0 <= tol < inf:
        raise InputError(f"tol is a relative error, such as 0.1; it cannot be {tol!r}.")


class Truncation:
    """Splits off one site after another, and tracks the weight that it discards.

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


def interleave(W: Tensor, layout: Layout) -> Tensor:
    """(out, in) → (out₁, in₁, …, out_L, in_L), padded with zeros."""
    rows, columns = prod(layout.out_modes), prod(layout.in_modes)
    if W.shape != (rows, columns):
        W = F.pad(W, (0, columns - W.shape[1], 0, rows - W.shape[0]))
    order = [axis for site in range(layout.sites) for axis in (site, layout.sites + site)]
    return W.reshape(*layout.out_modes, *layout.in_modes).permute(order)


def unfoldings(W: Tensor, layout: Layout) -> list[Tensor]:
    """For each bond, the matrix of the sites before it against those after it. All are views."""
    tensor = interleave(W, layout).contiguous()
    return [tensor.view(prod(tensor.shape[: 2 * site]), -1) for site in range(1, layout.sites)]


def deinterleave(tensor: Tensor, layout: Layout) -> Tensor:
    """The inverse of `interleave`, for its result in any reshaping."""
    modes = [mode for site in zip(layout.out_modes, layout.in_modes, strict=True) for mode in site]
    axes = range(len(modes))
    padded = tensor.reshape(modes).permute(*axes[::2], *axes[1::2])
    return padded.reshape(prod(layout.out_modes), -1)[: layout.out_features, : layout.in_features]
