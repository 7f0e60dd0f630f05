"""A linear layer whose weight is an MPO."""

from collections.abc import Sequence
from typing import Any, Self, get_args

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.contraction import contract, to_matrix
from pympo.mpo.cores import modes_of
from pympo.mpo.layout import Chi, choose_layout
from pympo.mpo.plan import Path, choose_sweep
from pympo.nn.kept import KeptWeight
from pympo.nn.module import MPOModule, decomposed_parameters


class MPOLinear(MPOModule):
    """y = x Wᵀ + b like `nn.Linear`, from (…, in_features) to (…, out_features), with W an MPO.

    `chi` is one size for all bonds or one for each; a size above a bond's largest possible rank is
    clamped. The modes default to the paper's for its four shapes and to balanced ones otherwise.
    A `state_dict` with the same modes loads whatever its bonds.

    `path`, which is also an attribute, says how y is computed. "direct" contracts x with the cores
    and never forms W, "dense" builds W, and "auto" takes the one that a cost model expects to be
    faster for the number of rows. They agree up to rounding.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        chi: Chi,
        bias: bool = True,
        *,
        out_modes: Sequence[int] | None = None,
        in_modes: Sequence[int] | None = None,
        path: Path = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        layout = choose_layout(out_features, in_features, out_modes, in_modes)
        super().__init__(layout, chi, device, dtype)
        self.in_features, self.out_features = in_features, out_features
        self.path = path
        self._kept = KeptWeight()
        self._core_names = tuple(map(str, range(layout.sites)))
        self.bias: nn.Parameter | None
        offset = nn.Parameter(torch.empty(out_features, device=device, dtype=dtype))
        self.register_parameter("bias", offset if bias else None)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Match `nn.Linear`: Var W = 1 / (3 · in_features), b uniform within ±1/√in_features."""
        bound = self.in_features**-0.5
        self.draw_cores(weight_std=bound / 3**0.5)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    @property
    def path(self) -> Path:
        return self._path

    @path.setter
    def path(self, path: Path) -> None:
        if path not in get_args(Path):
            raise InputError(f'path is "auto", "direct" or "dense", not {path!r}.')
        self._path = path

    def matrix(self) -> Tensor:
        return to_matrix(self._core_list(), (self.out_features, self.in_features))

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 0 or input.shape[-1] != self.in_features:
            raise wrong_width(input, self.in_features)
        kept, bias = self._kept, self.bias
        if kept.pinned is not None:
            return F.linear(input, kept.pinned, bias)
        cores, shape = self._core_list(), (self.out_features, self.in_features)
        keep = kept.check(cores, shape, input)
        sweep = choose_sweep(cores, input, self._path, keep)
        if sweep is not None:
            return contract(cores, sweep, input, bias, self.out_features)
        return F.linear(input, kept.get(cores, shape) if keep else to_matrix(cores, shape), bias)

    @classmethod
    def from_linear(
        cls,
        linear: nn.Linear,
        chi: Chi | None = None,
        tol: float | None = None,
        *,
        out_modes: Sequence[int] | None = None,
        in_modes: Sequence[int] | None = None,
    ) -> Self:
        """The TT-SVD of a layer, with the cores rescaled to equal size for further training."""
        chain = decomposed_parameters(linear.weight, chi, tol, out_modes, in_modes)
        layer = cls._holding(chain, linear.in_features, linear.out_features, _copy(linear.bias))
        return layer.train(linear.training)

    @classmethod
    def _holding(
        cls, cores: nn.ParameterList, in_features: int, out_features: int, bias: nn.Parameter | None
    ) -> Self:
        """A layer around these very parameters."""
        out_modes, in_modes = modes_of(cores)
        layer = cls(
            in_features, out_features, 1, out_modes=out_modes, in_modes=in_modes, device="meta"
        )
        layer.cores, layer.bias = cores, bias
        return layer

    def to_linear(self) -> nn.Linear:
        """An independent `nn.Linear` that computes the same function."""
        linear = nn.Linear(self.in_features, self.out_features, bias=False, device="meta")
        weight = self.matrix().detach().clone(memory_format=torch.contiguous_format)
        linear.weight = nn.Parameter(weight, any(p.requires_grad for p in self.holders()))
        linear.register_parameter("bias", _copy(self.bias))
        return linear.train(self.training)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"out_modes={self.out_modes}, in_modes={self.in_modes}, bonds={self.bonds}, "
            f"bias={self.bias is not None}, path={self.path!r}"
        )

    def _core_list(self) -> list[Tensor]:
        """`list(self.cores)`, which would cost as much as a small layer's product."""
        cores: Any = self._modules["cores"]
        if tuple(cores._parameters) == self._core_names:  # unless one is pruned or parametrised
            return list(cores._parameters.values())
        return list(cores)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._kept.drop()
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._kept.drop()
        super()._load_from_state_dict(*args)


def wrong_width(x: Tensor, in_features: int) -> InputError:
    return InputError(
        f"The input has shape {tuple(x.shape)}; this layer takes (..., {in_features})."
    )


def _copy(parameter: Tensor | None) -> nn.Parameter | None:
    if parameter is None:
        return None
    return nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
