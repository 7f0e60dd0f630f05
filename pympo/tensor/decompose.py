"""TT-SVD: from a dense matrix to an MPO (Oseledets 2011; Algorithm 1 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan, prod, sqrt

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import in_float64
from pympo.tensor.cores import cast_cores, require_real_and_finite
from pympo.tensor.interleaving import interleave
from pympo.tensor.layout import Chi, choose_layout
from pympo.tensor.truncation import Truncation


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
