"""A matrix held as it is. Given to `replace`, it makes torch's own layers."""

from collections.abc import Mapping
from typing import Self

import torch.nn.functional as F
from torch import Tensor

from pympo.nn.formats.base import WeightFormat, parameter


class Dense(WeightFormat, mark="entries"):
    kind = "dense"

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.entries = parameter("entries", matrix)
        self.shape = matrix.shape[0], matrix.shape[1]

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        return cls(tensors["entries"])

    def matrix(self) -> Tensor:
        return self.entries

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        return F.linear(x, self.entries, bias)

    def rows(self, ids: Tensor) -> Tensor:
        return F.embedding(ids, self.entries)
