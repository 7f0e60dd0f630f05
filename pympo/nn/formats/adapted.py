"""A weight in any format, with an adapter's update beside it."""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor, nn

from pympo.nn.formats.base import WeightFormat, damaged
from pympo.nn.formats.decoding import add_update, under
from pympo.nn.formats.mpo import PlainCores


class Adapted(WeightFormat, mark="update_scale"):
    """W = W₀ + s ΔW, where the `base` W₀ and the `update` ΔW each have a format, and s is fixed.

    The update may have a wider dtype than the base, so that small steps are not rounded away.
    """

    kind = "adapted"
    update_scale: Tensor

    def __init__(self, base: WeightFormat, update: WeightFormat, scale: Tensor) -> None:
        super().__init__()
        if base.shape != update.shape or scale.ndim or not scale.is_floating_point():
            raise damaged(f"an update {update.shape}, times {scale}, for a matrix {base.shape}")
        self.base, self.update, self.shape = base, update, base.shape
        self.register_buffer("update_scale", scale.detach())
        self.register_buffer("sides", torch.tensor(self.shape, device="cpu"))

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """Plain cores do not say how much of their matrix is padding, so `sides` does."""
        sides = tensors["sides"]
        if sides.shape != (2,) or sides.is_floating_point():
            raise damaged(f"the sides of a matrix are {sides.dtype} of shape {tuple(sides.shape)}")
        rows, columns = sides.tolist()
        base, update = (
            PlainCores.from_tensors(part, (rows, columns))
            if "0" in part
            else WeightFormat.restore(part)
            for part in (under("base.", tensors), under("update.", tensors))
        )
        return cls(base, update, tensors["update_scale"])

    @property
    def parameter_count(self) -> int:
        return self.base.parameter_count + self.update.parameter_count

    def matrix(self) -> Tensor:
        return add_update(self.base.matrix(), self.update.matrix(), self.update_scale)

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        change = self.update.multiply(x.to(self.update_scale.dtype))
        return add_update(self.base.multiply(x, bias), change, self.update_scale)

    def rows(self, ids: Tensor) -> Tensor:
        return add_update(self.base.rows(ids), self.update.rows(ids), self.update_scale)


def adapted_in(model: nn.Module) -> dict[str, Adapted]:
    """The weights that have an adapter, by the dotted names of their formats."""
    return {name: form for name, form in model.named_modules() if isinstance(form, Adapted)}
