"""A matrix as a product of two factors, each of which is held in a format of its own."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.formats.base import MPOFormat, WeightFormat, damaged, parameter
from pympo.nn.formats.decoding import factored_rows, numbered, under
from pympo.nn.formats.low_rank import as_cores
from pympo.tensor.layout import low_rank_layout


class Factored(MPOFormat, mark="offset"):
    """W = [L₁ … L_k] R + 1 offsetᵀ, with `lefts` Lᵢ (out, rᵢ) and `right` R (Σ rᵢ, in).

    This is low rank for rounding. `LowRank` stores r² fewer numbers, but its pivoted factors
    magnify rounding errors. Several left factors let the directions have different precisions.
    `offset` (in,) is a table's mean row, and is empty if there is none. In the cores it is one
    more rank.
    """

    kind = "low-rank"

    def __init__(
        self, lefts: Sequence[WeightFormat], right: WeightFormat, offset: Tensor | None = None
    ) -> None:
        super().__init__()
        self._ranks = [left.shape[1] for left in lefts]
        if len({left.shape[0] for left in lefts}) != 1 or sum(self._ranks) != right.shape[0]:
            raise damaged(f"factors {[left.shape for left in lefts]} and {right.shape}")
        self.shape, self.rank = (lefts[0].shape[0], right.shape[1]), right.shape[0]
        self.lefts: Any = nn.ModuleList(lefts)
        self.right = right
        offset = next(right.parameters()).new_empty(0) if offset is None else offset
        if offset.shape not in ((0,), (self.shape[1],)):
            raise damaged(f"an offset {tuple(offset.shape)} for a matrix {self.shape}")
        self.layout, self.bonds = low_rank_layout(*self.shape), (self.rank + bool(len(offset)),)
        self.offset: Tensor
        if len(offset):
            self.offset = parameter("offset", offset, ndim=1)
        else:  # a parameter without a gradient would stall DistributedDataParallel
            self.register_buffer("offset", offset.detach())

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        lefts = [WeightFormat.restore(left) for left in numbered("lefts.", tensors)]
        return cls(lefts, WeightFormat.restore(under("right.", tensors)), tensors["offset"])

    @property
    def parameter_count(self) -> int:
        factors = (*self.lefts, self.right)
        return sum(factor.parameter_count for factor in factors) + len(self.offset)

    def factors(self) -> tuple[Tensor, Tensor]:
        """(out, r) and (r, in), without the offset."""
        return torch.cat([left.matrix() for left in self.lefts], 1), self.right.matrix()

    def cores(self) -> list[Tensor]:
        left, right = self.factors()
        if len(self.offset):
            left, right = F.pad(left, (0, 1), value=1), torch.cat([right, self.offset[None]])
        return as_cores(left, right)

    def matrix(self) -> Tensor:
        lefts = [left.matrix() for left in self.lefts]
        return factored_rows(lefts, self.right.matrix(), self.offset)

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        if self.path == "dense":
            return F.linear(x, self.matrix(), bias)
        first, *others = zip(self.lefts, self.right.multiply(x).split(self._ranks, -1), strict=True)
        y = first[0].multiply(first[1], bias)
        for left, z in others:
            y = y + left.multiply(z)
        return y + (x @ self.offset)[..., None] if len(self.offset) else y

    def rows(self, ids: Tensor) -> Tensor:
        lefts = [left.rows(ids) for left in self.lefts]
        return factored_rows(lefts, self.right.matrix(), self.offset)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}"
