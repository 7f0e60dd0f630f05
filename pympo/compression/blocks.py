"""The unit of allocation: a matrix that gets a format of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from pympo.compression.fisher import KroneckerFisher, WhitenedSVD
from pympo.compression.rounding import ErrorFeedback
from pympo.compression.sharpening import Sharpener
from pympo.nn.formats import WeightFormat
from pympo.nn.weights import Weight
from pympo.tensor.layout import Layout


class Slot(NamedTuple):
    """What is known of a block before calibration. It is a whole weight, or a band of a table."""

    weight: Weight
    band: int
    shape: tuple[int, int]
    is_table: bool
    current: WeightFormat | None = None
    """The format that holds exactly this block now, if one does."""
    layout: Layout | None = None
    """The one that the user stated. The block then becomes such an MPO, or stays as it is."""

    @property
    def entries(self) -> int:
        return prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.weight.shape


@dataclass(frozen=True)
class Block:
    """A slot's matrix (out, in), with what calibration says about errors in it."""

    matrix: Tensor
    fisher: KroneckerFisher | None
    """None if the inputs' covariance was not kept. `svd` does not need it."""
    decompose: Callable[[], WhitenedSVD] | None = None
    """Given where `fisher` is missing or has only the diagonal of G."""
    rows: Tensor | None = None
    """A band's ids in its table."""
    sharpener: Sharpener | None = None
    """Given for a band of a language model's head."""
    dtype: torch.dtype | None = None
    """That of a linear layer's weight, which may be narrower than `matrix`."""

    @property
    def input_covariance(self) -> Tensor | None:
        """C, or None for the identity."""
        assert self.fisher is not None
        return self.fisher.inputs

    @property
    def row_weights(self) -> Tensor:
        """The diagonal of G."""
        assert self.fisher is not None
        return self.fisher.outputs if self.fisher.outputs.ndim == 1 else self.fisher.outputs.diag()

    @cached_property
    def feedback(self) -> ErrorFeedback:
        return ErrorFeedback(self.input_covariance, self.matrix)

    @cached_property
    def mean_row(self) -> Tensor:
        shares = self.row_weights / (float(self.row_weights.sum()) or 1.0)
        return shares.to(self.matrix.dtype).to(self.matrix.device) @ self.matrix

    @cached_property
    def centred(self) -> "Block":
        """A table's band without its `mean_row`."""
        return replace(self, matrix=self.matrix - self.mean_row, sharpener=None)

    @cached_property
    def svd(self) -> WhitenedSVD:
        if self.decompose is not None:
            return self.decompose()
        assert self.fisher is not None
        return WhitenedSVD.of(self.matrix, self.fisher)

    @property
    def loss_of_zero(self) -> float:
        """The loss increase of losing the whole matrix."""
        if self.fisher is None or "svd" in vars(self):
            return self.svd.loss_increases[0]
        return self.fisher.loss_increase(self.matrix)

    def truncated(self, rank: int) -> tuple[Tensor, Tensor]:
        """The best factors (out, rank) and (rank, in), in float64."""
        left, right = self.svd.factors(rank)
        if self.sharpener is not None and self.rows is not None:
            left = self.sharpener.sharpened(self.rows.to(self.matrix.device), left, right)
        return left, right

    def left_factor(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """The best L for this R (rank, in), and H = R C Rᵀ, the covariance of L's inputs."""
        RC = right if self.input_covariance is None else right @ self.input_covariance
        H = RC @ right.T
        H.diagonal().mul_(1 + 1e-9).add_(1e-12 * float(H.diagonal().mean()) or 1.0)
        solution = torch.linalg.solve(H, RC).T
        return self.matrix @ solution.to(self.matrix.dtype).to(self.matrix.device), H
