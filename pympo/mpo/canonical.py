"""Rounding and bond spectra, from the canonical form of an MPO, without forming its matrix."""

from collections.abc import Iterable
from math import prod
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.cores import cast_cores, checked_cores, modes_of
from pympo.mpo.decompose import decompose
from pympo.mpo.layout import Chi, choose_layout
from pympo.mpo.truncation import Truncation
from pympo.system.devices import in_float64, qr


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


def bond_spectra(cores: Iterable[Tensor] | Tensor | nn.Module) -> list[Tensor]:
    """The Schmidt values of an operator: its singular values when it is cut at each bond.

    How fast they fall shows how small a bond may be.

    Args:
        cores: An MPO's cores, an (out, in) matrix, or a layer with `cores` or a `weight`. A matrix
            or a dense weight is split into the modes that `MPOLinear` would choose. For other
            modes, pass the result of `tt_svd`.

    Returns:
        For each bond, a float64 vector of singular values, largest first.

    Example:
        >>> import torch, pympo
        >>> [len(values) for values in pympo.bond_spectra(pympo.MPOLinear(128, 512, chi=4))]
        [4, 4]
        >>> (values,) = pympo.bond_spectra(torch.eye(16))  # a Kronecker product has only one
        >>> values[:3].round().tolist()
        [4.0, 0.0, 0.0]
    """
    operator: Any = _cores_or_weight(cores) if isinstance(cores, nn.Module) else cores
    if getattr(operator, "ndim", None) == 2:
        layout = choose_layout(*operator.shape)
        return decompose(operator, layout.out_modes, layout.in_modes).singular_values
    return _round(operator, None, None)[1]


def bond_entropies(cores: Iterable[Tensor] | Tensor | nn.Module) -> list[float]:
    """The entanglement entropy −Σ p ln p at each bond, where p = σ² / Σ σ² of its Schmidt values.

    Args:
        cores: An MPO's cores, a matrix or a layer, as for `bond_spectra`.

    Returns:
        For each bond, the entropy in nats. It lies between 0, for a Kronecker product or the zero
        matrix, and ln χ.

    Example:
        >>> import torch, pympo
        >>> swap = torch.eye(16).view(4, 4, 4, 4).transpose(0, 1).reshape(16, 16)
        >>> [round(entropy, 3) for entropy in pympo.bond_entropies(swap)]  # ln 16
        [2.773]
    """
    weights = (spectrum.square() for spectrum in bond_spectra(cores))
    return [float(torch.special.entr(w / w.sum()).sum()) if w.any() else 0.0 for w in weights]


def _cores_or_weight(layer: Any) -> Iterable[Tensor] | Tensor:
    if isinstance(layer, nn.ParameterList):
        return layer
    if cores := list(getattr(layer, "cores", None) or ()):
        return cores
    if getattr(getattr(layer, "weight", None), "ndim", None) == 2:
        return layer.weight
    raise InputError(
        f"A {type(layer).__name__} has neither cores nor a weight matrix; "
        "give one linear or embedding layer, a matrix, or a list of cores."
    )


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
