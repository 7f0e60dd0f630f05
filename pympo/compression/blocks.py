"""The unit of allocation: a matrix that gets a format of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

from torch import Tensor

from pympo.compression.fisher import KroneckerFisher, WhitenedSVD
from pympo.compression.sharpening import Sharpener
from pympo.nn.weights import Weight


class Slot(NamedTuple):
    """What is known of a block before calibration. It is a whole weight, or a band of a table."""

    weight: Weight
    band: int
    shape: tuple[int, int]
    is_table: bool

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

    @property
    def has_full_covariance(self) -> bool:
        return self.decompose is None

    @cached_property
    def svd(self) -> WhitenedSVD:
        if self.decompose is not None:
            return self.decompose()
        assert self.fisher is not None
        return WhitenedSVD.of(self.matrix, self.fisher)

    def truncated(self, rank: int) -> tuple[Tensor, Tensor]:
        """The best factors (out, rank) and (rank, in), in float64."""
        left, right = self.svd.factors(rank)
        if self.sharpener is not None and self.rows is not None:
            left = self.sharpener.sharpened(self.rows.to(self.matrix.device), left, right)
        return left, right
