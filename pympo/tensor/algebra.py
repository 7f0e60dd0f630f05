"""Sums, products and inner products of MPOs, from their cores. PicoMPO.jl has the same ones.

Sums add the bonds and products multiply them; canonical.py shrinks them again. The two operands
have the same dtype and device, and modes that fit each other.
"""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from pympo.system.devices import has_float64, in_float64, require_memory
from pympo.tensor.cores import drift, exponent_of, share_power_of_two, times_power_of_two

_SHORTEST_STACK = 4
# In elements:
_LARGEST_STACKED_CORE = 1024  # copying a larger one takes longer than a call
_LARGEST_PLAIN_PRODUCT = 2**20
_PIECE = 2**16


def add_mpos(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    """A + B = [A₁ B₁] diag(A₂, B₂) ⋯ diag(A_L₋₁, B_L₋₁) [A_L; B_L]."""
    if len(first) == 1:
        return [first[0] + second[0]]
    return [
        torch.cat([first[0], second[0]], 3),
        *_sitewise(_block_diagonal, first[1:-1], second[1:-1]),
        torch.cat([first[-1], second[-1]]),
    ]


def multiply_mpos(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    """A B, whose cores are C[(a c), i, k, (b d)] = Σⱼ A[a, i, j, b] B[c, j, k, d]."""
    sizes = [A.numel() * B.numel() // A.shape[2] ** 2 for A, B in zip(first, second, strict=True)]
    if sum(sizes) <= _LARGEST_PLAIN_PRODUCT:
        return _sitewise(_core_product, first, second)
    nbytes = sum(sizes) * first[0].itemsize
    require_memory(nbytes, first[0].device, "The product", "round its factors to smaller bonds")
    tracked = torch.is_grad_enabled() and any(core.requires_grad for core in (*first, *second))
    if tracked or not first[0].is_cpu:
        return _sitewise(_core_product, first, second)
    # Most of a large product's time goes to the first touch of each page of memory. NumPy asks the
    # system for huge pages, which torch does not.
    memory = torch.from_numpy(np.empty(nbytes, np.uint8))
    return list(map(_fill_with_product, memory.view(first[0].dtype).split(sizes), first, second))


def scale_mpo(cores: Sequence[Tensor], factor: Tensor, divide: bool = False) -> list[Tensor]:
    """factor · A, or A / factor, for a factor of no dimensions.

    The norm of a long chain is far outside its dtype's range, so no one core could be divided by
    it. The cores share the factor's power of two, which is exact, and the first takes the rest.
    """
    exponent = exponent_of(factor)
    exponent -= exponent > 0  # towards zero, so that no core grows while another shrinks
    rest = times_power_of_two(factor, -exponent)
    if not has_float64(cores[0].device):  # its gradient arrives on that device
        rest = rest.to(torch.complex64 if rest.is_complex() else torch.float32)
    first, *others = share_power_of_two(cores, -exponent if divide else exponent)
    first = first / rest if divide else first * rest
    return [first, *(core.to(first.dtype, copy=True) for core in others)]


def dot_mpos(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """tr(Aᴴ B) in double precision, by carrying the overlap (bond of A, bond of B) along."""
    overlap, exponent = in_float64(first[0].new_ones(1, 1)), 0
    for A, B in zip(map(in_float64, first), map(in_float64, second), strict=True):
        overlap = A.flatten(0, 2).mH @ (overlap @ B.flatten(1)).view(-1, B.shape[3])
        if power := drift(overlap):
            overlap, exponent = times_power_of_two(overlap, -power), exponent + power
    return times_power_of_two(overlap[0, 0], exponent)


def projector(modes: Sequence[int], size: int, like: Tensor) -> list[Tensor]:
    """The diagonal matrix of `size` ones and then zeros, which removes an MPO's padding.

    It compares an index with `size` digit by digit: a bond is 0 while they are equal, and 1 once
    the index is known to be smaller.
    """
    cores: list[Tensor] = []
    for mode in reversed(modes):
        size, digit = divmod(size, mode)
        diagonal = like.new_zeros(2, 2, mode)
        diagonal[0, 0, digit], diagonal[0, 1, :digit], diagonal[1, 1] = 1, 1, 1
        cores.insert(0, diagonal.diag_embed(dim1=1, dim2=2))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return cores


def _block_diagonal(A: Tensor, B: Tensor) -> Tensor:
    (*_, a, _, _, b), (*_, c, _, _, d) = A.shape, B.shape
    core = torch.constant_pad_nd(A, (0, d, 0, 0, 0, 0, 0, c))
    core[..., a:, :, :, b:] = B
    return core


def _core_product(A: Tensor, B: Tensor) -> Tensor:
    (*stack, a, i, _, b), (*_, c, _, k, d) = A.shape, B.shape
    return _unmerged_product(A, B).reshape(*stack, a * c, i, k, b * d)


def _fill_with_product(memory: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """`_core_product`, in pieces that stay in the cache."""
    (a, i, _, b), (c, _, k, d) = A.shape, B.shape
    core = memory.view(1, a, c, i, k, b, d)
    step = max(1, a * _PIECE // len(memory))
    for piece, rows in zip(core.split(step, 1), A.split(step), strict=True):
        piece.copy_(_unmerged_product(rows, B))
    return core.view(a * c, i, k, b * d)


def _unmerged_product(A: Tensor, B: Tensor) -> Tensor:
    """Σⱼ A[…, a, i, j, b] B[…, c, j, k, d], as a view (stack, a, c, i, k, b, d)."""
    (*stack, a, i, j, b), (*_, c, _, k, d) = A.shape, B.shape
    product = A.mT.reshape(*stack, -1, j) @ B.transpose(-4, -3).reshape(*stack, j, -1)
    return product.view(-1, a, i, b, c, k, d).permute(0, 1, 4, 2, 5, 3, 6)


def _sitewise(
    combine: Callable[[Tensor, Tensor], Tensor], first: Sequence[Tensor], second: Sequence[Tensor]
) -> list[Tensor]:
    """`map(combine, first, second)`, with one call for each long run of small, like cores."""
    if len(first) < _SHORTEST_STACK:
        return list(map(combine, first, second))
    cores: list[Tensor] = []
    for _, run in groupby(zip(first, second, strict=True), lambda c: (c[0].shape, c[1].shape)):
        As, Bs = zip(*run, strict=True)
        if (
            len(As) >= _SHORTEST_STACK
            and max(As[0].numel(), Bs[0].numel()) <= _LARGEST_STACKED_CORE
        ):
            cores += combine(torch.stack(As), torch.stack(Bs)).unbind()
        else:
            cores += map(combine, As, Bs)
    return cores
