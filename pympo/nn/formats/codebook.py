"""A table held by product quantisation (Jégou, Douze and Schmid 2011)."""

from collections.abc import Mapping
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.nn.formats.base import WeightFormat, damaged, parameter
from pympo.nn.formats.decoding import codebook_rows

ENTRIES = 256
"""Of each group's codebook, so that a code is one byte."""


class Codebook(WeightFormat, mark="centroids"):
    """Group g of row i is scales[g] · steps[i] · 2⁻¹⁴ · centroids[g, codes[i, g]].

    `codes` is uint8 (rows, groups), `centroids` int8 (groups, 256, width ÷ groups), `steps` uint8
    (rows,) and `scales` a float for each group. It is what a tensor-train table becomes when each
    row's digits are chosen and stored, instead of being read off its number. Looking rows up is
    cheap, but a product decodes the whole table. Only the scales train.
    """

    kind = "codebook"
    codes: Tensor
    centroids: Tensor
    steps: Tensor

    def __init__(self, codes: Tensor, centroids: Tensor, steps: Tensor, scales: Tensor) -> None:
        super().__init__()
        dtypes = codes.dtype, centroids.dtype, steps.dtype
        if dtypes != (torch.uint8, torch.int8, torch.uint8):
            raise damaged(f"a codebook's codes, centroids and steps are {dtypes}")
        self.scales = parameter("scales", scales, ndim=1)
        if (
            (codes.ndim, centroids.ndim, steps.ndim) != (2, 3, 1)
            or codes.shape != (len(steps), len(scales))
            or centroids.shape[:2] != (len(scales), ENTRIES)
        ):
            raise damaged(f"codes {tuple(codes.shape)} with centroids {tuple(centroids.shape)}")
        self.shape = len(codes), len(scales) * centroids.shape[2]
        for name, tensor in {"codes": codes, "centroids": centroids, "steps": steps}.items():
            self.register_buffer(name, tensor.contiguous())

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        return cls(*(tensors[name] for name in ("codes", "centroids", "steps", "scales")))

    @staticmethod
    def size(shape: tuple[int, int], groups: int) -> int:
        """Its bytes, with float32 scales."""
        return shape[0] * (groups + 1) + ENTRIES * shape[1] + 4 * groups

    @property
    def parameter_count(self) -> int:
        return self.codes.numel() + self.centroids.numel()

    def matrix(self) -> Tensor:
        return codebook_rows(self.codes, self.centroids, self.steps, self.scales)

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        return F.linear(x, self.matrix(), bias)

    def rows(self, ids: Tensor) -> Tensor:
        rows = codebook_rows(self.codes, self.centroids, self.steps, self.scales, ids.flatten())
        return rows.view(*ids.shape, self.shape[1])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, groups={len(self.scales)}"
