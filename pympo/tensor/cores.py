"""Checking, drawing and rescaling the cores of an MPO."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise
from math import frexp, prod
from textwrap import shorten
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import in_float64

_LARGEST_DRIFT = 64  # in powers of two, of the 1,023 that float64 has on either side


def as_tensor(array: Any) -> Tensor:
    """A tensor as it is, or a copy of an array of numbers."""
    if isinstance(array, Tensor):
        return array
    values = np.array(array, order="C")  # torch takes no read-only or reversed array
    if values.dtype.kind not in "biufc":
        raise InputError(
            f"This {type(array).__name__} holds no numbers; give a tensor or an array."
        )
    return torch.from_numpy(values) if isinstance(array, np.ndarray) else torch.tensor(array)


def as_cores(cores: Any) -> list[Tensor]:
    """A user's tensors or arrays, in the floating-point dtype that holds them all."""
    is_list = isinstance(cores, Iterable) and not isinstance(cores, Tensor | np.ndarray)
    chain = list(cores) if is_list or getattr(cores, "ndim", 0) == 5 else [cores]
    for core in chain:
        if not isinstance(core, Tensor | np.ndarray):
            library, kind = type(core).__module__.partition(".")[0], type(core).__name__
            kind = f"{library}'s {kind}" if kind == "Tensor" else kind
            raise InputError(
                f"Cores are torch's tensors or NumPy arrays, not {kind}; "
                "give the result of tt_svd, or a layer's .mpo."
            )
    ends = [getattr(core, "ends_an_mpo", False) for core in chain]
    if any(ends[:-1]) and ends[-1]:
        raise InputError(
            "These are the cores of several MPOs, as + and * on lists give. For arithmetic, wrap "
            "each list in pympo.MPO, which also has kron for the Kronecker product."
        )
    from_numpy = any(isinstance(core, np.ndarray) for core in chain)
    chain = [as_tensor(core) for core in chain]
    if len(devices := {str(core.device) for core in chain}) > 1:
        raise InputError(f"The cores are on {' and '.join(sorted(devices))}; move them to one.")
    dtype = reduce(torch.promote_types, (core.dtype for core in chain), torch.bool)
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = torch.float64 if from_numpy else torch.get_default_dtype()  # as each library would
    return [core if core.dtype == dtype else core.to(dtype) for core in chain]


def whole(cores: Iterable[Tensor]) -> list[Tensor]:
    """New cores for a user, marked so that `as_cores` notices if two such lists are "added".

    A subclass of list could refuse the + itself, but `torch.load` would not open it.
    """
    chain = list(cores)
    chain[-1].ends_an_mpo = True  # type: ignore[attr-defined]
    return chain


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


def require_real_and_finite(name: str, tensor: Tensor) -> None:
    if not tensor.is_floating_point():
        raise InputError(
            f"{name} has dtype {tensor.dtype}; convert it to a real floating-point dtype first."
        )
    if not tensor.is_meta and not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values; replace them first.")


def exponent_of(tensor: Tensor) -> int:
    """The e with 2^(e − 1) ≤ max |entry| < 2^e. It is 0 for zeros, NaN and infinity."""
    return 0 if tensor.is_meta else frexp(tensor.abs().max().item())[1]


def drift(tensor: Tensor) -> int:
    """The power of two to take out of a running product before it can overflow; mostly 0."""
    exponent = exponent_of(tensor)
    return exponent if abs(exponent) > _LARGEST_DRIFT else 0


def times_power_of_two(tensor: Tensor, exponent: int) -> Tensor:
    """Exactly, and in steps, since 2^exponent may overflow where the product does not."""
    while exponent:
        step = max(-1000, min(exponent, 1000))
        tensor, exponent = tensor * 2.0**step, exponent - step
    return tensor


def share_power_of_two(cores: Sequence[Tensor], exponent: int) -> list[Tensor]:
    """The MPO times 2^exponent, spread along the chain as evenly as whole powers allow."""
    remaining = [int(exponent * k / len(cores)) for k in range(len(cores), -1, -1)]
    return list(map(times_power_of_two, cores, (a - b for a, b in pairwise(remaining))))


def core_std(weight_std: float, bonds: Sequence[int]) -> float:
    """The σ of independent normal cores whose contraction has the standard deviation `weight_std`.

    An entry of W sums ∏χₖ products of L core entries, so Var W = σ^(2L) ∏χₖ.
    """
    return (weight_std**2 / prod(bonds)) ** (1 / (2 * (len(bonds) + 1)))


def equalise(cores: Sequence[Tensor]) -> list[Tensor]:
    """The same MPO with every core at the same root mean square, so one learning rate suits all."""
    scales = torch.stack([core.abs().square().mean().sqrt() for core in cores])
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
