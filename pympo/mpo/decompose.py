"""TT-SVD: from a dense matrix to an MPO (Oseledets 2011; Algorithm 1 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan, prod, sqrt

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.mpo.cores import narrow, require_real_and_finite
from pympo.mpo.interleaving import interleave
from pympo.mpo.layout import Chi, choose_layout
from pympo.mpo.truncation import Truncation
from pympo.system.devices import in_float64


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
    """The cores of W (out, in), each (left bond, out mode, in mode, right bond).

    `chi` caps the bonds. `tol` picks small bonds with ‖W − Ŵ‖_F ≤ tol · ‖W‖_F. With both, the cap
    wins; with neither, the result is exact. Modes that multiply to more than W's shape pad it with
    zeros. The work is done in float64, and the cores have W's dtype and device, without gradients.
    """
    return decompose(W, out_modes, in_modes, chi, tol).cores


def decompose(
    W: Tensor,
    out_modes: Sequence[int],
    in_modes: Sequence[int],
    chi: Chi | None = None,
    tol: float | None = None,
) -> Decomposition:
    """`tt_svd`, together with its singular values and the paper's error bound."""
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
        narrow(cores, W.dtype, W.device), truncation.singular_values, sqrt(truncation.discarded)
    )
