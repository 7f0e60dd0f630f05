"""Checking, drawing and rescaling the cores of an MPO."""

from collections.abc import Iterable, Sequence
from math import prod
from textwrap import shorten
from typing import Any

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import in_float64


def require_chain(shapes: Iterable[Sequence[int]]) -> None:
    """Refuse core shapes that are not (left, out, in, right) with matching bonds."""
    chain = [tuple(shape) for shape in shapes]
    if (
        not chain
        or any(len(shape) != 4 or 0 in shape for shape in chain)
        or [*(shape[0] for shape in chain), 1] != [1, *(shape[3] for shape in chain)]
    ):
        shown = shorten(str(chain), 150, placeholder=" …]")
        raise InputError(
            f"Cores of shapes {shown} are no MPO: each must be (left bond, out, in, right bond), "
            "with neighbours sharing a bond and the outer bonds equal to 1."
        )


def modes_of(cores: Iterable[Tensor]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The out modes and the in modes of cores that form a chain."""
    shapes = [core.shape for core in cores]
    require_chain(shapes)
    return tuple(shape[1] for shape in shapes), tuple(shape[2] for shape in shapes)


def checked_cores(cores: Any) -> list[Tensor]:
    """A user's cores, detached. They must form a chain, and hold real and finite values."""
    chain = list(cores) if isinstance(cores, Iterable) and getattr(cores, "ndim", True) else [cores]
    for core in chain:
        if not isinstance(core, Tensor):
            raise InputError(
                f"Cores are tensors, not {type(core).__name__}; "
                "give the result of tt_svd, or a layer's .cores."
            )
        require_real_and_finite("A core", core)
    require_chain(core.shape for core in chain)
    return [core.detach() for core in chain]


def require_real_and_finite(name: str, tensor: Tensor) -> None:
    if not tensor.is_floating_point():
        raise InputError(
            f"{name} has dtype {tensor.dtype}; convert it to a real floating-point dtype first."
        )
    if not tensor.is_meta and not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values; replace them first.")


def core_std(weight_std: float, bonds: Sequence[int]) -> float:
    """The σ of independent normal cores whose contraction has the standard deviation `weight_std`.

    An entry of W sums ∏χₖ products of L core entries, so Var W = σ^(2L) ∏χₖ.
    """
    return (weight_std**2 / prod(bonds)) ** (1 / (2 * (len(bonds) + 1)))


def add_mpos(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    """The cores of the sum of two MPOs with the same modes: [A₁ B₁] diag(A₂, B₂) ⋯ [A_L; B_L]."""
    cores = []
    for A, B in zip(first, second, strict=True):
        core = A.new_zeros(len(A) + len(B), *A.shape[1:3], A.shape[3] + B.shape[3])
        core[: len(A), ..., : A.shape[3]], core[len(A) :, ..., A.shape[3] :] = A, B
        cores.append(core)
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(3, keepdim=True)
    return cores


def equalise(cores: Sequence[Tensor]) -> list[Tensor]:
    """The same MPO with every core at the same root mean square, so one learning rate suits all."""
    scales = torch.stack([core.square().mean().sqrt() for core in cores])
    factors = torch.where((scales > 0).all(), scales.log().mean().exp() / scales, 1.0)
    return [core * factor for core, factor in zip(cores, factors, strict=True)]


def cast_cores(cores: Sequence[Tensor], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Contiguous cores in `dtype`, equalised first if one of them would overflow it."""
    if any(not core.is_meta and core.abs().max() > torch.finfo(dtype).max for core in cores):
        cores = equalise(cores)
    layout = torch.contiguous_format
    return [core.to(dtype, memory_format=layout, copy=True).to(device) for core in cores]


def trainable(cores: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Fitted cores as a layer holds them: equalised, and in its dtype."""
    return cast_cores(equalise([in_float64(core) for core in cores]), dtype, cores[0].device)
