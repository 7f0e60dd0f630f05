"""An MPO with the gauge of every bond fixed."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import prod
from typing import Self

import torch
from torch import Tensor

from pympo import limits
from pympo.errors import InputError
from pympo.nn.formats.base import GaugeFixedFormat, Parameters, damaged, parameter
from pympo.nn.formats.decoding import gauge_fixed_cores
from pympo.nn.formats.permutation import stored_index
from pympo.tensor.cores import modes_of
from pympo.tensor.gauge import fix_gauge
from pympo.tensor.layout import Layout, choose_layout


class GaugeFixedMPO(GaugeFixedFormat, mark="sizes"):
    """Each core but the `last`, as a matrix (left bond · out · in, χ), has χ rows of the identity.

    `pivots` lists those rows, core after core, and `coefficients` holds the others. `sizes` is
    [[out, *out modes], [in, *in modes]]. The identities are put back for each product.
    """

    kind = "mpo"
    pivots: Tensor
    sizes: Tensor

    def __init__(
        self, layout: Layout, pivots: Tensor, coefficients: Sequence[Tensor], last: Tensor
    ) -> None:
        super().__init__()
        self.coefficients = Parameters(parameter("coefficients", c) for c in coefficients)
        self.last = parameter("last", last, ndim=4)
        self.layout, self.shape = layout, (layout.out_features, layout.in_features)
        self.bonds = tuple(each.shape[1] for each in coefficients)
        *shapes, last_shape = layout.core_shapes(self.bonds)
        heights = [a * o * i for a, o, i, _ in shapes]
        self._modes = [(o, i) for _, o, i, _ in shapes]
        if 0 in self.bonds or last.shape != last_shape:
            raise damaged(f"a last core {tuple(last.shape)} after the bonds {self.bonds}")
        if heights != [sum(each.shape) for each in coefficients]:
            raise damaged("the coefficients do not fit the modes")
        self.register_buffer("pivots", stored_index("pivots", pivots, (sum(self.bonds),)))
        for rows, height in zip(pivots.cpu().split(self.bonds), heights, strict=False):
            if any(a >= b for a, b in pairwise([-1, *rows.tolist(), height])):
                raise damaged(f"pivots do not rise from 0 to below {height}")
        sizes = [[self.shape[0], *layout.out_modes], [self.shape[1], *layout.in_modes]]
        self.register_buffer("sizes", self.pivots.new_tensor(sizes))

    @staticmethod
    def size(layout: Layout, bonds: Sequence[int]) -> int:
        """The parameters at these bonds, which `layout.clamp` has cut to size."""
        return layout.parameters(bonds) - sum(bond**2 for bond in bonds)

    @classmethod
    def from_cores(cls, cores: Sequence[Tensor], shape: tuple[int, int]) -> Self:
        layout, dtype = Layout(*shape, *modes_of(cores)), cores[0].dtype
        pivots, coefficients, last = fix_gauge(cores)
        joined = torch.cat([torch.zeros(0, dtype=torch.int64, device="cpu"), *pivots])
        form = cls(
            layout, joined, [each.to(dtype) for each in coefficients], last.to(dtype).clone()
        )
        return form.to(cores[0].device)

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        sites = max(1, tensors["sizes"].numel() // 2 - 1)
        out, into = stored_index("sizes", tensors["sizes"], (2, sites + 1)).tolist()
        try:
            layout = choose_layout(out[0], into[0], out[1:], into[1:])
        except InputError as error:
            raise damaged(f"the sizes {out} and {into}") from error
        if prod(out[1:] + into[1:]) > max(limits.DENSE_PARAMETERS, 4 * out[0] * into[0]):
            raise damaged(f"the sizes {out} and {into} are nearly all padding")
        coefficients = [tensors[f"coefficients.{site}"] for site in range(sites - 1)]
        return cls(layout, tensors["pivots"], coefficients, tensors["last"])

    def cores(self) -> list[Tensor]:
        return [
            *gauge_fixed_cores(self.pivots, self.coefficients.tensors(), self._modes),
            self.last,
        ]

    def extra_repr(self) -> str:
        modes = f"out_modes={self.layout.out_modes}, in_modes={self.layout.in_modes}"
        return f"shape={self.shape}, {modes}, bonds={self.bonds}"
