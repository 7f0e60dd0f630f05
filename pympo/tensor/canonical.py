"""Norms, rounding and bond spectra, from the canonical form of an MPO (Oseledets 2011).

A sweep of QR decompositions from the right writes all that lies right of bond k as Cₖ Qₖ, where Qₖ
has orthonormal rows. Qₖ changes no norm and no singular value, so the small Cₖ can stand in for it.
The work is done in double precision, with the scale of W kept apart as a power of two.
"""

from collections.abc import Sequence
from math import isfinite, prod
from typing import NamedTuple

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import in_float64, qr
from pympo.tensor.cores import drift, exponent_of, modes_of, share_power_of_two, times_power_of_two
from pympo.tensor.layout import Chi, Layout
from pympo.tensor.truncation import Truncation, first_order


class _Canonical(NamedTuple):
    """W = 2^exponent · A₁ ⋯ A_L, with Aₖ₊₁ ⋯ A_L = Cₖ Qₖ for the `factors` C₀ … C_L₋₁."""

    cores: list[Tensor]
    factors: list[Tensor]
    exponent: int


def norm(cores: Sequence[Tensor]) -> Tensor:
    """‖W‖_F = |C₀|. √tr(Wᴴ W) would lose half the digits of ‖A − B‖ where A ≈ B."""
    _, factors, exponent = _canonical(cores)
    return times_power_of_two(factors[0].abs()[0, 0], exponent)


def round_cores(cores: Sequence[Tensor], chi: Chi | None, tol: float | None = None) -> list[Tensor]:
    """The cores that TT-SVD would make of W, in the same dtype.

    All but the last are left-orthonormal, and the last holds the norm. If that is extreme for the
    dtype, the cores share it.
    """
    rounded, _, exponent = _truncate(cores, chi, tol)
    dtype, device, layout = cores[0].dtype, cores[0].device, torch.contiguous_format
    magnitude = exponent + exponent_of(rounded[-1])
    shared = magnitude if 2 ** abs(4 * magnitude) > torch.finfo(dtype).max else 0
    rounded[-1] = times_power_of_two(rounded[-1], exponent - shared)
    rounded = share_power_of_two(rounded, shared)
    return [core.to(dtype, memory_format=layout, copy=True).to(device) for core in rounded]


def spectra(cores: Sequence[Tensor]) -> list[Tensor]:
    """For each bond, the falling singular values of W when it is cut there."""
    _, values, exponent = _truncate(cores, None, None)
    return [times_power_of_two(s, exponent) for s in values]


def entropies(cores: Sequence[Tensor]) -> Tensor:
    """The entropy at each bond, (L − 1,). They do not depend on W's scale, which may overflow."""
    values = _truncate(cores, None, None)[1]
    if not values:
        return in_float64(cores[0].real.flatten()[:0])
    return torch.stack([entanglement_entropy(s) for s in values])


def entanglement_entropy(spectrum: Tensor) -> Tensor:
    """−Σ p ln p in nats, with p = σ² / Σ σ². A σ of 0 adds 0 to it and to its gradient."""
    tiny = torch.finfo(spectrum.dtype).tiny
    weights = (spectrum / spectrum.detach().max().clamp(min=tiny)).square()
    p = weights / weights.sum().clamp(min=1)
    return (p * p.clamp(min=tiny).reciprocal().log()).sum()


def _canonical(cores: Sequence[Tensor]) -> _Canonical:
    if cores[0].is_meta:
        raise InputError("Cores on the meta device have no values; load them first.")
    chain = [in_float64(first_order(core)) for core in cores]
    C, factors, exponent = chain[0].new_ones(1, 1), [], 0
    for k in reversed(range(len(chain))):
        M = chain[k].flatten(0, 2).mm(C).view(chain[k].shape[0], -1)
        if M.requires_grad:
            # Q is held fixed, which is exact to first order in every singular value and left
            # singular vector. Unlike the derivative of QR, that needs no inverse of C.
            C = M @ torch.linalg.qr(M.detach().mH).Q
        else:
            C = torch.linalg.qr(M.T, mode="r").R.T
        if power := drift(C):
            chain[k], C = times_power_of_two(chain[k], -power), times_power_of_two(C, -power)
            exponent += power
        factors.append(C)
    return _Canonical(chain, factors[::-1], exponent)


def _truncate(
    cores: Sequence[Tensor], chi: Chi | None, tol: float | None
) -> tuple[list[Tensor], list[Tensor], int]:
    """The rounded cores of W / 2^exponent, the singular values met at each bond, and exponent."""
    out_modes, in_modes = modes_of(cores)
    layout = Layout(prod(out_modes), prod(in_modes), out_modes, in_modes)
    max_bonds = layout.clamp([core.shape[0] for core in cores[1:]] if chi is None else chi)
    truncation = Truncation(max_bonds, tol, cores[0].dtype)
    chain, factors, exponent = _canonical(cores)
    if not isfinite(abs(factors[0].item())):
        raise InputError("A core holds NaN or infinite values; replace them first.")
    M, rounded = chain[0], []
    for k, C in enumerate(factors[1:]):
        M = M.reshape(-1, C.shape[0])  # (left bond · out · in, right bond)
        U = truncation.basis(M.mm(C))
        rounded.append(U.view(-1, out_modes[k], in_modes[k], U.shape[1]))
        M = U.mH.mm(M).mm(chain[k + 1].flatten(1))
    rounded.append(M.reshape(-1, out_modes[-1], in_modes[-1], 1))
    return rounded, truncation.singular_values, exponent


def move_centre(cores: list[Tensor], start: int, end: int) -> None:
    """Orthonormalise the cores from `start` towards `end`, which takes their norm. In place."""
    for k in range(start, end):
        q, r = qr(cores[k].flatten(0, 2))
        cores[k] = q.unflatten(0, cores[k].shape[:3])
        cores[k + 1] = torch.tensordot(r, cores[k + 1], dims=1)
    for k in range(start, end, -1):
        q, r = qr(cores[k].flatten(1).T)
        cores[k] = q.T.unflatten(1, cores[k].shape[1:])
        cores[k - 1] = cores[k - 1] @ r.T
