"""An MPO whose cores are rounded, and stay packed."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Self, cast

import torch
from torch import Tensor, nn

from pympo import limits
from pympo.errors import InputError
from pympo.nn.formats.base import MPOFormat, WeightFormat, damaged
from pympo.nn.formats.decoding import numbered
from pympo.tensor.cores import require_chain
from pympo.tensor.layout import Layout


class RoundedTensors(nn.ModuleList):
    """Tensors of these `shapes`, each held as a matrix of the same entries in the same order.

    The matrices are `Quantised`, or `Dense` where rounding would not pay.
    """

    def __init__(self, matrices: Sequence[WeightFormat], shapes: Sequence[Sequence[int]]) -> None:
        super().__init__(matrices)
        self.shapes = [tuple(shape) for shape in shapes]
        if [prod(matrix.shape) for matrix in matrices] != [prod(shape) for shape in shapes]:
            raise damaged(f"the rounded tensors do not have the shapes {self.shapes}")

    def __iter__(self) -> Iterator[WeightFormat]:
        return cast(Iterator[WeightFormat], super().__iter__())

    @classmethod
    def restore(
        cls, prefix: str, tensors: Mapping[str, Tensor], shapes: Sequence[Sequence[int]]
    ) -> Self:
        return cls([WeightFormat.restore(each) for each in numbered(prefix, tensors)], shapes)

    def tensors(self) -> list[Tensor]:
        """Decoded, and differentiable in the scales."""
        pairs = zip(self, self.shapes, strict=True)
        return [form.matrix().reshape(shape) for form, shape in pairs]


class RoundedMPO(MPOFormat, mark="shapes"):
    """The top left `shape` of an MPO. Its cores are the `parts`, decoded for each product.

    `shapes` is int32: out and in, and then each core's (left bond, out mode, in mode, right bond).
    """

    kind = "mpo"
    shapes: Tensor

    def __init__(self, parts: RoundedTensors, shape: tuple[int, int]) -> None:
        super().__init__()
        try:
            require_chain(parts.shapes)
            _, out_modes, in_modes, bonds = zip(*parts.shapes, strict=True)
            self.layout = Layout(*shape, out_modes, in_modes)
        except InputError as error:
            raise damaged(f"cores {parts.shapes} for a matrix {shape}") from error
        if prod(out_modes + in_modes) > max(limits.DENSE_PARAMETERS, 4 * prod(shape)):
            raise damaged(f"cores {parts.shapes} are nearly all padding")
        self.parts, self.shape, self.bonds = parts, shape, bonds[:-1]
        sizes = [*shape, *(size for core in parts.shapes for size in core)]
        device = next(parts.parameters()).device
        self.register_buffer("shapes", torch.tensor(sizes, dtype=torch.int32, device=device))

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        sizes = tensors["shapes"]
        if sizes.dtype != torch.int32 or sizes.ndim != 1 or len(sizes) % 4 != 2 or sizes.min() < 1:
            raise damaged(f"the shapes of cores are {sizes.dtype} of shape {tuple(sizes.shape)}")
        parts = RoundedTensors.restore("parts.", tensors, sizes[2:].view(-1, 4).tolist())
        return cls(parts, (int(sizes[0]), int(sizes[1])))

    @property
    def parameter_count(self) -> int:
        return self.layout.parameters(self.bonds)

    def cores(self) -> list[Tensor]:
        return self.parts.tensors()

    def extra_repr(self) -> str:
        return f"shape={self.shape}, cores={self.parts.shapes}"
