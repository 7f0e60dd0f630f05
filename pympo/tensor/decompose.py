"""TT-SVD: from a dense matrix to an MPO (Oseledets 2011; Algorithm 1 of the paper).

The matrix is interleaved into the tensor (out₁, in₁, …, out_L, in_L), and a truncated SVD splits
off one site after another. Rounding uses the same truncation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan, prod

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import has_float64, in_float64
from pympo.tensor.cores import as_tensor, cast_cores, require_real_and_finite, whole
from pympo.tensor.layout import Chi, Layout, choose_layout
from pympo.tensor.truncation import Truncation, first_order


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

    The work is done in double precision. With neither `chi` nor `tol`, the result is exact.

    Args:
        W: The (out, in) matrix, real or complex.
        out_modes: The factors of its row count, one for each site.
        in_modes: The factors of its column count. Modes that multiply to more than W's shape pad
            it with zeros.
        chi: The largest bond, or one limit for each bond.
        tol: The relative error allowed: ‖W − Ŵ‖_F ≤ tol · ‖W‖_F, unless `chi` cuts deeper.

    Returns:
        The cores, each (left bond, out mode, in mode, right bond), with W's dtype and device and
        without gradients. `MPO.from_matrix` keeps those.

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
    return split_sites(as_tensor(W).detach(), out_modes, in_modes, chi, tol)


def split_sites(
    W: Tensor, out_modes: Sequence[int], in_modes: Sequence[int], chi: Chi | None, tol: float | None
) -> Decomposition:
    """`decompose`, differentiably."""
    if W.ndim != 2:
        raise InputError(f"The weight has shape {tuple(W.shape)}; give an (out, in) matrix.")
    for part in (W.real, W.imag) if W.is_complex() else (W,):
        require_real_and_finite("The weight", part)
    layout = choose_layout(W.shape[0], W.shape[1], out_modes, in_modes)
    max_bonds = layout.clamp(prod(layout.out_modes + layout.in_modes) if chi is None else chi)
    if W.is_meta:
        if tol is not None:
            raise InputError("tol needs the weight's values, which a meta tensor lacks; use chi.")
        return Decomposition([W.new_empty(s) for s in layout.core_shapes(max_bonds)], [], nan)

    truncation = Truncation(max_bonds, tol, W.dtype)
    remainder = interleave(in_float64(first_order(W)), layout).reshape(1, -1)
    *leading, last = zip(layout.out_modes, layout.in_modes, strict=True)
    cores = []
    for site in leading:
        unfolding = remainder.reshape(len(remainder) * prod(site), -1)
        U = truncation.basis(unfolding)
        cores.append(U.reshape(len(remainder), *site, -1))
        remainder = U.mH @ unfolding
    cores.append(remainder.reshape(-1, *last, 1))
    cores = whole(cast_cores(cores, W.dtype, W.device))
    return Decomposition(cores, truncation.singular_values, truncation.error)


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
