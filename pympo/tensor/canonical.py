"""Rounding and bond spectra, from the canonical form of an MPO, without forming its matrix."""

from collections.abc import Iterable
from math import prod

import torch
from torch import Tensor

from pympo.system.devices import in_float64, qr
from pympo.tensor.cores import cast_cores, checked_cores, modes_of
from pympo.tensor.decompose import Truncation
from pympo.tensor.layout import Chi, choose_layout


def round_mpo(
    cores: Iterable[Tensor], chi: Chi | None = None, tol: float | None = None
) -> list[Tensor]:
    """Shrink the bonds of an MPO by TT-rounding, without forming its matrix W.

    Args:
        cores: The MPO, each core shaped (left bond, out mode, in mode, right bond).
        chi: The largest bond, or one limit for each bond.
        tol: The relative error allowed: ‖W − Ŵ‖_F ≤ tol · ‖W‖_F, unless `chi` cuts deeper.

    Returns:
        New cores of the same dtype, for the matrix that `tt_svd` would make of W.

    Example:
        >>> import torch, pympo
        >>> cores = pympo.tt_svd(torch.randn(16, 16), (4, 4), (4, 4))
        >>> [tuple(core.shape) for core in pympo.round_mpo(cores, chi=3)]
        [(1, 4, 4, 3), (3, 4, 4, 1)]
    """
    return _round(cores, chi, tol)[0]


def schmidt_values(cores: Iterable[Tensor]) -> list[Tensor]:
    """For each bond, the float64 singular values of the MPO when it is cut there."""
    return _round(cores, None, None)[1]


def entropy(spectrum: Tensor) -> float:
    """−Σ p ln p in nats, with p = σ² / Σ σ². It is 0 if every σ is."""
    weights = spectrum.square()
    return float(torch.special.entr(weights / weights.sum()).sum()) if weights.any() else 0.0


def _round(
    cores: Iterable[Tensor], chi: Chi | None, tol: float | None
) -> tuple[list[Tensor], list[Tensor]]:
    """The rounded cores, and the singular values met at each bond."""
    chain = checked_cores(cores)
    out_modes, in_modes = modes_of(chain)
    dtype, device = chain[0].dtype, chain[0].device
    layout = choose_layout(prod(out_modes), prod(in_modes), out_modes, in_modes)
    max_bonds = layout.clamp([len(core) for core in chain[1:]] if chi is None else chi)

    chain = [in_float64(core) for core in chain]
    move_centre(chain, len(chain) - 1, 0)
    truncation = Truncation(max_bonds, tol, float(chain[0].norm()), dtype)
    for k in range(len(chain) - 1):
        basis, remainder = truncation.split(chain[k].flatten(0, 2))
        chain[k] = basis.unflatten(0, chain[k].shape[:3])
        chain[k + 1] = torch.tensordot(remainder, chain[k + 1], dims=1)
    return cast_cores(chain, dtype, device), truncation.singular_values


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
