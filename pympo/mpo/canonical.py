"""Rounding and bond spectra, from the canonical form of an MPO. No dense matrix is formed."""

from collections.abc import Iterable
from math import prod

import torch
from torch import Tensor

from pympo.mpo.cores import modes_of, narrow, require_real_and_finite
from pympo.mpo.layout import Chi, choose_layout
from pympo.mpo.truncation import Truncation
from pympo.system.devices import in_float64


def round_mpo(
    cores: Iterable[Tensor], chi: Chi | None = None, tol: float | None = None
) -> list[Tensor]:
    """Shrink the bonds of an MPO. The result is that of `tt_svd` on its contracted matrix."""
    return _round(cores, chi, tol)[0]


def bond_spectra(cores: Iterable[Tensor]) -> list[Tensor]:
    """For each bond, the falling float64 singular values (Schmidt values) of W cut at that bond."""
    return _round(cores, None, None)[1]


def bond_entropies(cores: Iterable[Tensor]) -> list[float]:
    """For each bond, the entanglement entropy −Σ p ln p in nats, where p = σ² / Σ σ².

    It lies between 0 (a Kronecker product, or the zero matrix) and ln χ.
    """
    weights = (spectrum.square() for spectrum in bond_spectra(cores))
    return [float(torch.special.entr(w / w.sum()).sum()) if w.any() else 0.0 for w in weights]


def _round(
    cores: Iterable[Tensor], chi: Chi | None, tol: float | None
) -> tuple[list[Tensor], list[Tensor]]:
    """The rounded cores, and the singular values met at each bond."""
    chain = [core.detach() for core in cores]
    out_modes, in_modes = modes_of(chain)
    for core in chain:
        require_real_and_finite("A core", core)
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
    return narrow(chain, dtype, device), truncation.singular_values


def move_centre(cores: list[Tensor], start: int, end: int) -> None:
    """Orthonormalise the cores from `start` towards `end`, which takes their norm. In place."""
    for k in range(start, end):
        q, r = torch.linalg.qr(cores[k].flatten(0, 2))
        cores[k] = q.unflatten(0, cores[k].shape[:3])
        cores[k + 1] = torch.tensordot(r, cores[k + 1], dims=1)
    for k in range(start, end, -1):
        q, r = torch.linalg.qr(cores[k].flatten(1).T)
        cores[k] = q.T.unflatten(1, cores[k].shape[1:])
        cores[k - 1] = cores[k - 1] @ r.T
