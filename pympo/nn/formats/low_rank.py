"""A matrix of low rank, as some of its own columns or rows and the mixtures that give the rest."""

from collections.abc import Mapping, Sequence
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.errors import InputError
from pympo.nn.formats.base import GaugeFixedFormat, damaged, parameter
from pympo.nn.formats.decoding import inverse, low_rank_rows, with_identity
from pympo.nn.formats.permutation import permuted, stored_permutation
from pympo.nn.formats.single_row import addmm
from pympo.tensor.cores import require_real_and_finite
from pympo.tensor.gauge import interpolate
from pympo.tensor.layout import low_rank_layout


class LowRank(GaugeFixedFormat, mark="basis"):
    """W of rank r in r (out + in) − r² numbers, with r of its inputs or outputs as pivots.

    `basis` B (r, other side) holds W's pivot columns or rows: long rows multiply fastest.
    `coefficients` is C (others, r). The index is the permutation that the product applies:

        `in_order` puts x's pivots first:     y = Bᵀ (x[pivots] + Cᵀ x[others])
        `out_order` puts y's pivots back:     y[pivots] = B x,  y[others] = C y[pivots]
    """

    kind = "low-rank"
    in_order: Tensor
    out_order: Tensor

    def __init__(self, basis: Tensor, coefficients: Tensor, index: Tensor, on_inputs: bool) -> None:
        super().__init__()
        self.basis = parameter("basis", basis)
        self.coefficients = parameter("coefficients", coefficients)
        others, rank = coefficients.shape
        pivoted, other = others + rank, basis.shape[1]
        if not 0 < rank == len(basis):
            raise damaged(f"a basis {tuple(basis.shape)} with coefficients {(others, rank)}")
        name = "in_order" if on_inputs else "out_order"
        self.register_buffer(name, stored_permutation(name, index, pivoted))
        self._on_inputs, self._parts = on_inputs, (rank, others)
        self.shape = (other, pivoted) if on_inputs else (pivoted, other)
        self.layout, self.bonds = low_rank_layout(*self.shape), (rank,)

    @staticmethod
    def size(shape: tuple[int, int], rank: int) -> int:
        """The parameters at this rank. Every rank below full saves some."""
        rank = min(rank, *shape)
        return rank * (sum(shape) - rank)

    @classmethod
    def from_factors(
        cls,
        left: Tensor,
        right: Tensor,
        scales: Tensor | None = None,
        *,
        for_dtype: torch.dtype | None = None,
    ) -> Self:
        """left (out, r) · right (r, in), in their dtype and on their device.

        `scales` (in,) are the inputs' typical sizes. Large inputs then become pivots, and so never
        multiply the rounding error of a coefficient.

        The pivots are on the shorter side, which is quicker to permute. But if the weight is meant
        `for_dtype` bfloat16 they are inputs, since `single_row` then serves both products.
        """
        if not (left.ndim == right.ndim == 2 and left.shape[1] == len(right) > 0):
            raise InputError(
                f"The factors have shapes {tuple(left.shape)} and {tuple(right.shape)}; "
                "give (out, r) and (r, in), with r from 1 up."
            )
        for factor in (left, right):
            require_real_and_finite("A factor", factor)
        dtype, wide = left.dtype, torch.promote_types(left.dtype, torch.float32)
        left, right = left.detach().to(wide), right.detach().to(wide)
        prefers_inputs = for_dtype == torch.bfloat16 and len(right) <= len(left)
        on_inputs = prefers_inputs or right.shape[1] <= len(left)
        sizes = scales.to(right)[:, None] if on_inputs and scales is not None else None
        side = right.T if on_inputs else left
        order, coefficients = interpolate(side if sizes is None else side * sizes)
        pivots, others = order.to(left.device).tensor_split([coefficients.shape[1]])
        if sizes is not None:
            coefficients = coefficients.to(sizes) * (sizes[pivots].T / sizes[others])
        if on_inputs:
            basis, index = right[:, pivots].T @ left.T, order
        else:
            basis, index = left[pivots] @ right, inverse(order)
        return cls(basis.to(dtype), coefficients.to(dtype), index, on_inputs).to(left.device)

    @classmethod
    def from_cores(cls, cores: Sequence[Tensor], shape: tuple[int, int]) -> Self:
        return cls.from_factors(cores[0][0, : shape[0], 0], cores[1][:, 0, : shape[1], 0])

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        on_inputs = "out_order" not in tensors
        index = tensors["in_order" if on_inputs else "out_order"]
        return cls(tensors["basis"], tensors["coefficients"], index, on_inputs)

    def factors(self) -> tuple[Tensor, Tensor]:
        """(out, r) and (r, in), the identity included."""
        if self._on_inputs:
            return self.basis.T, with_identity(self.coefficients, inverse(self.in_order)).T
        return with_identity(self.coefficients, self.out_order), self.basis

    def cores(self) -> list[Tensor]:
        return as_cores(*self.factors())

    def matrix(self) -> Tensor:
        return torch.mm(*self.factors())

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        if self.path == "dense":
            return F.linear(x, self.matrix(), bias)
        rows, basis, coefficients = x.reshape(-1, self.shape[1]), self.basis, self.coefficients
        if self._on_inputs:
            pivots, others = permuted([rows], self.in_order).split_with_sizes(self._parts, 1)
            y = addmm(bias, addmm(pivots, others, coefficients), basis)
        else:
            pivots = F.linear(rows, basis)
            y = permuted([pivots, F.linear(pivots, coefficients)], self.out_order)
            if bias is not None:
                y.add_(bias)
        return y.view(*x.shape[:-1], self.shape[0])

    def rows(self, ids: Tensor) -> Tensor:
        order = self.in_order if self._on_inputs else self.out_order
        found = low_rank_rows(self.basis, self.coefficients, order, self._on_inputs, ids.flatten())
        return found.view(*ids.shape, self.shape[1])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.bonds[0]}"


def as_cores(left: Tensor, right: Tensor) -> list[Tensor]:
    """The product (out, r) · (r, in) as an MPO of two sites."""
    return [left.contiguous()[None, :, None, :], right.contiguous()[:, None, :, None]]
