"""Fixing the gauge of an MPO's bonds.

Any invertible G on a bond, A G · G⁻¹ B, leaves the matrix as it is, so χ² numbers are redundant.
Choosing G to make χ rows of A the identity removes them, as in a cross interpolation.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pympo.system.devices import in_float64
from pympo.tensor.cores import require_real_and_finite

_LARGEST_COEFFICIENT = 1.02


def interpolate(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The interpolative decomposition of F (n, r): F[others] = C · F[pivots].

    Returns an order of the rows, the r pivots and then the others, each sorted, and the float64
    coefficients C (n − r, r). Pivoted LU proposes the pivots, and swaps that enlarge their volume
    (maxvol) bring every |C| down to about 1. Both work on an orthonormal basis that spans F, so F's
    scales and rank do not matter. If r > n, r is taken as n. The work is done on F's device, and
    the results are on the CPU.
    """
    basis = torch.linalg.qr(in_float64(factor)).Q
    size, rank = basis.shape
    lu, exchanges = torch.linalg.lu_factor(basis)
    rows = list(range(size))
    for row, other in enumerate(exchanges.tolist()):
        rows[row], rows[other - 1] = rows[other - 1], rows[row]
    coefficients = torch.linalg.solve_triangular(
        lu[:rank], lu[rank:], upper=False, left=False, unitriangular=True
    ).contiguous()

    while size > rank:  # each swap multiplies the volume, which is at most 1, by over 1.02
        magnitudes = coefficients.abs()
        peak_row = magnitudes.amax(1).argmax(0, keepdim=True)
        candidates = coefficients[peak_row][0]
        peak_column = candidates.abs().argmax(0, keepdim=True)
        *place, largest = torch.cat([peak_row, peak_column, candidates[peak_column]]).tolist()
        row, column = map(int, place)
        if abs(largest) <= _LARGEST_COEFFICIENT:
            break
        down, across = coefficients[:, column].clone(), coefficients[row].clone()
        down[row] += 1
        across[column] -= 1
        coefficients.addr_(down, across, alpha=-1 / largest)
        rows[column], rows[rank + row] = rows[rank + row], rows[column]

    pivots, others = (part.sort() for part in torch.tensor(rows).tensor_split([rank]))
    order = torch.cat([pivots.values, others.values])
    return order, coefficients[others.indices][:, pivots.indices].cpu()


def fix_gauge(cores: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """The pivots and coefficients of every core but the last, and the last, in float64 on the CPU.

    A core is taken as the matrix (left bond · out · in, right bond). The last one comes to hold
    entries of W itself, so nothing overflows where W does not.
    """
    for core in cores:
        require_real_and_finite("A core", core)
    current, *later = (in_float64(core.detach()) for core in cores)
    pivots, coefficients = [], []
    for following in later:
        factor = current.flatten(0, 2)
        order, others = interpolate(factor)
        pivots.append(order[: others.shape[1]])
        coefficients.append(others)
        current = torch.tensordot(factor[pivots[-1]], following, dims=1)
    return pivots, coefficients, current.cpu()
