"""The bond spectra and the entropies of whatever holds a matrix: cores, a tensor or a layer."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.checks import require_loaded
from pympo.nn.discovery import is_layer, matrix_of
from pympo.nn.formats import MPOFormat, WeightFormat
from pympo.nn.layers import CompactLayer
from pympo.tensor.canonical import entanglement_entropy
from pympo.tensor.decompose import decompose
from pympo.tensor.layout import choose_layout
from pympo.tensor.mpo import MPO, Array


def bond_spectra(cores: MPO | Iterable[Array] | Array | nn.Module) -> list[Tensor]:
    """The Schmidt values of an operator: its singular values when it is cut at each bond.

    How fast they fall shows how small a bond may be.

    Args:
        cores: An `MPO` or its cores, an (out, in) matrix, or any linear or embedding layer. A layer
            with cores keeps its modes, so one of low rank gives its singular values. Any other is
            split, as (out, in), into the modes that `MPOLinear` would choose. For other modes, pass
            the result of `tt_svd`.

    Returns:
        For each bond, a float64 vector of singular values, largest first. Those of an `MPO` are
        differentiable, and all others are detached, ready to plot.

    Example:
        >>> import torch, pympo
        >>> [len(values) for values in pympo.bond_spectra(pympo.MPOLinear(128, 512, chi=4))]
        [4, 4]
        >>> (values,) = pympo.bond_spectra(torch.eye(16))  # a Kronecker product has only one
        >>> values[:3].round().tolist()
        [4.0, 0.0, 0.0]
    """
    if isinstance(cores, MPO):
        return cores.spectra()
    operator: Any = _cores_or_weight(cores) if isinstance(cores, nn.Module) else cores
    if getattr(operator, "ndim", None) == 2:
        if getattr(operator, "is_meta", False):
            raise InputError("A weight on the meta device has no spectrum; load its values first.")
        layout = choose_layout(*operator.shape)
        return decompose(operator, layout.out_modes, layout.in_modes).singular_values
    return MPO(operator).detach().spectra()


def bond_entropies(cores: MPO | Iterable[Array] | Array | nn.Module) -> list[float]:
    """The entanglement entropy −Σ p ln p at each bond, where p = σ² / Σ σ² of its Schmidt values.

    Args:
        cores: An `MPO` or its cores, a matrix or a layer, as for `bond_spectra`.

    Returns:
        For each bond, the entropy in nats. It lies between 0, for a Kronecker product or the zero
        matrix, and ln χ. These are plain numbers; for a loss, use `layer.mpo.entropies()`.

    Example:
        >>> import torch, pympo
        >>> swap = torch.eye(16).view(4, 4, 4, 4).transpose(0, 1).reshape(16, 16)
        >>> [round(entropy, 3) for entropy in pympo.bond_entropies(swap)]  # ln 16
        [2.773]
    """
    if isinstance(cores, MPO):
        return cores.detach().entropies().tolist()
    return [float(entanglement_entropy(spectrum)) for spectrum in bond_spectra(cores)]


@torch.no_grad()
def _cores_or_weight(layer: Any) -> list[Tensor] | Tensor:
    require_loaded(layer)
    form = layer.form if isinstance(layer, CompactLayer) else layer
    if isinstance(form, WeightFormat):
        return form.cores() if isinstance(form, MPOFormat) else form.matrix()
    if is_layer(layer):
        return matrix_of(layer)
    if isinstance(layer, nn.ParameterList):
        return list(layer)
    if cores := list(getattr(layer, "cores", None) or ()):
        return cores
    if getattr(getattr(layer, "weight", None), "ndim", None) == 2:
        return layer.weight
    raise InputError(
        f"A {type(layer).__name__} has neither cores nor a weight matrix; "
        "give one linear or embedding layer, a matrix, or a list of cores."
    )
