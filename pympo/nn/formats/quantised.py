"""A matrix rounded to between 2 and 8 bits a number, with a scale for each group of a row."""

from collections.abc import Mapping
from math import ceil, gcd
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.nn.formats.base import WeightFormat, damaged, parameter
from pympo.nn.formats.decoding import (
    ZERO_POINTS,
    quantised_product,
    quantised_rows,
    quantised_unit,
    suits_kernels,
)

LARGEST_STEP = 127
INT8_BOUND = 64
"""Without VNNI, x86 adds each pair of products of a byte and a weight in 16 bits. Weights within
this bound cannot overflow that sum."""
_CLIPPINGS = {
    2: (0.9, 0.8, 0.7, 0.6, 0.5, 0.4),
    3: (1.0, 0.92, 0.84, 0.76, 0.68, 0.6),
    4: (1.0, 0.94, 0.88, 0.82, 0.76),
} | dict.fromkeys((5, 6, 7), (1.0, 0.96, 0.92))
"""The clipping ratios to try, as fractions of a group's largest magnitude."""


class Quantised(WeightFormat, mark="grid"):
    """W[i, j] = scales[i] · steps[i, g] · 2^−(6 + bits) · (code[i, j] − zero), with j in group g.

    `codes` is uint8 (rows, groups, bytes), packed from the lowest bit up as onnxruntime's
    MatMulNBits has it. The zero point is 2^(bits − 1), except at 2 bits, where it is 1.5 so that
    the four levels are symmetric. A group's scale is itself quantised, as in QLoRA: `steps` is int8
    (rows, groups), and `scales` has one float for each row or one for all. `grid` is
    [columns, bits]. Only the scales train.
    """

    kind = "dense"
    codes: Tensor
    steps: Tensor
    grid: Tensor

    def __init__(
        self, codes: Tensor, steps: Tensor, scales: Tensor, columns: int, bits: int
    ) -> None:
        super().__init__()
        is_whole = bits in ZERO_POINTS and codes.ndim == 3 and codes.shape[2] * 8 % bits == 0
        if not (is_whole and codes.numel()):
            raise damaged(f"codes of {bits} bits have the shape {tuple(codes.shape)}")
        if (codes.dtype, steps.dtype) != (torch.uint8, torch.int8):
            raise damaged(f"codes are {codes.dtype} and their steps {steps.dtype}")
        rows, groups, size = codes.shape
        self.shape, self.bits, self.group = (rows, columns), bits, size * 8 // bits
        self.scales = parameter("scales", scales, ndim=1)
        fits = steps.shape == (rows, groups) and groups == ceil(columns / self.group)
        if not fits or len(scales) not in (1, rows):
            raise damaged(f"the steps and scales do not fit codes for {self.shape}")
        self.register_buffer("codes", codes.contiguous())
        self.register_buffer("steps", steps.contiguous())
        self.register_buffer("grid", codes.new_tensor([columns, bits], dtype=torch.int32))

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        if (grid := tensors["grid"]).shape != (2,) or grid.dtype != torch.int32:
            raise damaged(f"a grid is {grid.dtype} of shape {tuple(grid.shape)}")
        return cls(tensors["codes"], tensors["steps"], tensors["scales"], *grid.tolist())

    @classmethod
    def from_matrix(
        cls,
        matrix: Tensor,
        bits: int,
        group: int = 128,
        *,
        row_scales: bool = True,
        importance: Tensor | None = None,
        in_int8: bool = False,
    ) -> Self:
        """Round each entry to the nearest level of the grid that suits its group best.

        A row is one group at 8 bits, as integer matrix products need. `importance` (columns,)
        weighs the squared errors. Without `row_scales`, the rows share one float. With `in_int8`,
        the steps of a grid of up to 6 bits are so small that it `fits_int8`.
        """
        rows, columns = matrix.shape
        group = columns if bits == 8 else group
        grouped = in_groups(matrix.detach().float(), group)
        weights = None if importance is None else in_groups(importance[None].to(grouped), group)
        spacing = _best_spacing(grouped, bits, weights)
        largest = spacing.abs().amax(1) if row_scales else spacing.abs().max()[None]
        top = INT8_BOUND // _whole_levels(bits) if in_int8 and bits <= 6 else LARGEST_STEP
        # Each of these scales is a bfloat16, so that a model in half precision holds it exactly.
        scales = (largest / (top * quantised_unit(bits)) * (1 + 2**-8)).bfloat16().float()
        ratios = (spacing / (scales[:, None] * quantised_unit(bits))).nan_to_num(0, 0, 0)
        is_fine = bits == 8 or (in_int8 and bits > 4)  # then clipping costs more than a wider step
        steps = ratios.abs().ceil() if is_fine else ratios.abs().round()
        steps = steps.clamp(1, top).copysign(ratios).to(torch.int8)
        codes = steps.new_zeros((rows, steps.shape[1], group * bits // 8), dtype=torch.uint8)
        result = cls(codes, steps, scales, columns, bits)
        result.store(result.nearest(matrix.detach().float() / result.spacing()))
        return result

    @staticmethod
    def size(shape: tuple[int, int], bits: int, group: int, scale_bytes: int) -> int:
        """The bytes of its codes, steps and scales, if a row's scale takes `scale_bytes`."""
        rows, columns = shape
        group = columns if bits == 8 else group
        return rows * (ceil(columns / group) * (group * bits // 8 + 1) + scale_bytes) + 16

    @property
    def parameter_count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def zero_point(self) -> float:
        return ZERO_POINTS[self.bits]

    @property
    def unit(self) -> float:
        return quantised_unit(self.bits)

    @property
    def fits_int8(self) -> bool:
        """Whether each row is a float times whole numbers within `INT8_BOUND`."""
        return int(self.steps.short().abs().max()) * _whole_levels(self.bits) <= INT8_BOUND

    def spacing(self) -> Tensor:
        """(rows, columns): the signed distance between two levels at each entry, never zero."""
        spacing = self.steps * (self.scales.detach().float()[:, None] * self.unit)
        spacing = spacing.where(spacing != 0, 1)
        return spacing.repeat_interleave(self.group, 1)[:, : self.shape[1]]

    def nearest(self, levels: Tensor) -> Tensor:
        """The nearest values that code − zero can take."""
        return _nearest(levels, self.bits)

    def store(self, levels: Tensor) -> None:
        """Replace the codes, given code − zero (rows, columns)."""
        self.codes = packed(in_groups(levels, self.group) + self.zero_point, self.bits)

    def matrix(self) -> Tensor:
        return quantised_rows(self.codes, self.steps, self.scales, self.shape[1], self.bits)

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        if not suits_kernels(x, self.codes):
            return F.linear(x, self.matrix(), bias)
        y = quantised_product(x, self.codes, self.steps, self.scales, self.bits)
        return y if bias is None else y.add_(bias)

    def rows(self, ids: Tensor) -> Tensor:
        stored = self.codes, self.steps, self.scales, self.shape[1], self.bits
        return quantised_rows(*stored, ids.flatten()).reshape(*ids.shape, self.shape[1])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, bits={self.bits}, group={self.group}"


def packed(codes: Tensor, bits: int) -> Tensor:
    """The bytes that `unpacked` turns into these whole numbers (…, n)."""
    size = bits // gcd(bits, 8)
    dtype = torch.uint8 if size == 1 else torch.int64
    shifts = torch.arange(0, 8 * size, bits, dtype=dtype, device=codes.device)
    words = (codes.to(dtype).unflatten(-1, (-1, len(shifts))) << shifts).sum(-1, True, dtype=dtype)
    return (words >> 8 * torch.arange(size).to(words)).to(torch.uint8).flatten(-2)


def _whole_levels(bits: int) -> int:
    """The largest |code − zero|, doubled at 2 bits, where the levels are halves."""
    return 3 if bits == 2 else 2 ** (bits - 1)


def _nearest(levels: Tensor, bits: int) -> Tensor:
    zero = ZERO_POINTS[bits]
    return (levels + zero).round_().clamp_(0, 2**bits - 1).sub_(zero)


def in_groups(matrix: Tensor, group: int) -> Tensor:
    """(rows, columns) → (rows, groups, group), with zeros to fill the last group."""
    return F.pad(matrix, (0, -matrix.shape[1] % group)).unflatten(1, (-1, group))


def _best_spacing(grouped: Tensor, bits: int, weights: Tensor | None) -> Tensor:
    """(rows, groups). Its sign turns the grid's longer end to the largest entry."""
    if bits == 8:
        return grouped.abs().amax(2) / 127
    peaks = grouped.gather(2, grouped.abs().argmax(2, keepdim=True))
    widest = -peaks / ZERO_POINTS[bits]
    errors = []
    for share in _CLIPPINGS[bits]:
        spacing = (share * widest).where(widest != 0, 1)
        squares = _nearest(grouped / spacing, bits).mul_(spacing).sub_(grouped).square_()
        errors.append((squares if weights is None else squares.mul_(weights)).sum(2))
    return widest[..., 0] * widest.new_tensor(_CLIPPINGS[bits])[torch.stack(errors).argmin(0)]
