"""The linear layer around any weight format, and its constructor for plain cores."""

from collections.abc import Sequence
from typing import Any, Self, get_args

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.formats import MPOFormat, WeightFormat
from pympo.nn.module import CompactLayer, MPOModule, decomposed_mpo, empty_mpo
from pympo.tensor.layout import Chi, choose_layout
from pympo.tensor.plan import Path


class CompactLinear(CompactLayer):
    """y = x Wᵀ + b like `nn.Linear`, with W in any format."""

    def __init__(self, form: WeightFormat, bias: nn.Parameter | None) -> None:
        super().__init__(form)
        self.out_features, self.in_features = form.shape
        self.bias: nn.Parameter | None
        self.register_parameter("bias", bias)

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 0 or input.shape[-1] != self.in_features:
            raise InputError(
                f"The input has shape {tuple(input.shape)}; "
                f"this layer takes (..., {self.in_features})."
            )
        return self.form.multiply(input, self.bias)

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
            f"bias={self.bias is not None}"
        )


class MPOLinear(MPOModule, CompactLinear):
    """y = x Wᵀ + b like `nn.Linear`, from (…, in_features) to (…, out_features), with W an MPO.

    W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :]. A `state_dict` with the same
    modes loads whatever its bonds.

    Args:
        in_features, out_features: The sizes of each input and each output.
        chi: One size for all bonds, or one for each. It is cut to a bond's largest possible rank.
        bias: Whether the layer has b.
        out_modes, in_modes: The factors of the two sizes, one for each core. They default to the
            paper's for its four shapes, and to balanced ones otherwise.
        path: "direct" contracts x with the cores and never forms W, "dense" builds W, and "auto"
            takes the one that a cost model expects to be faster. They agree up to rounding.
        device, dtype: Those of the parameters.

    Attributes:
        cores: The L cores Aₖ, each of shape (left bond, out mode, in mode, right bond).
        bonds: The sizes of the L − 1 inner bonds.
        weight: W (out_features, in_features), computed differentiably on every read.
        path: As above. It can be changed.

    Example:
        >>> import pympo, torch
        >>> layer = pympo.MPOLinear(128, 512, chi=4)
        >>> layer(torch.randn(5, 128)).shape, layer.bonds
        (torch.Size([5, 512]), (4, 4))
        >>> sum(core.numel() for core in layer.cores)  # a dense weight has 65,536
        896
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
        offset = nn.Parameter(torch.empty(out_features, device=device, dtype=dtype))
        super().__init__(empty_mpo(layout, chi, device, dtype), offset if bias else None)
        self.path = path
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Match `nn.Linear`: Var W = 1 / (3 · in_features), b uniform within ±1/√in_features."""
        bound = self.in_features**-0.5
        self.draw_cores(weight_std=bound / 3**0.5)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    @property
    def path(self) -> Path:
        return self.form.path

    @path.setter
    def path(self, path: Path) -> None:
        if path not in get_args(Path):
            raise InputError(f'path is "auto", "direct" or "dense", not {path!r}.')
        self.form.path = path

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
        form = decomposed_mpo(linear.weight, chi, tol, out_modes, in_modes)
        return cls._around(form, _copy(linear.bias)).train(linear.training)

    @classmethod
    def _around(cls, form: MPOFormat, bias: nn.Parameter | None) -> Self:
        """A layer around these very parameters."""
        (rows, columns), layout = form.shape, form.layout
        layer = cls(
            columns, rows, 1, out_modes=layout.out_modes, in_modes=layout.in_modes, device="meta"
        )
        layer.hold(form)
        layer.bias = bias
        return layer

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"out_modes={self.out_modes}, in_modes={self.in_modes}, bonds={self.bonds}, "
            f"bias={self.bias is not None}, path={self.path!r}"
        )


def joint_product(layers: Sequence[nn.Module], x: Tensor) -> Tensor:
    """The layers' outputs side by side, (…, Σ out). In training that is one product if it can be.

    It can be if each layer has a bias and a matrix at hand, and calling it would do nothing else.
    """
    weights: list[Any] = [_matrix_at_hand(layer, x) for layer in layers]
    if any(weight is None for weight in weights) or not torch.is_grad_enabled():
        return torch.cat([layer(x) for layer in layers], -1)
    biases: list[Any] = [layer.bias for layer in layers]
    return F.linear(x, torch.cat(weights), torch.cat(biases))


def is_intercepted(module: nn.Module) -> bool:
    """Whether a call of this module would run hooks, or a `forward` that is not its class's."""
    everywhere = nn.modules.module
    return "forward" in vars(module) or bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
        or everywhere._global_backward_hooks
        or everywhere._global_backward_pre_hooks
    )


def _matrix_at_hand(layer: Any, x: Tensor) -> Tensor | None:
    is_plain = type(layer) in (nn.Linear, CompactLinear, MPOLinear) and not is_intercepted(layer)
    if not is_plain or layer.bias is None:
        return None
    if isinstance(layer, nn.Linear):
        return layer.weight if layer.weight.requires_grad else None  # a frozen one may be quantised
    cache = getattr(layer.form, "cache", None)
    return cache.weight if cache is not None and cache.is_pinned_for(x) else None


def _copy(parameter: Tensor | None) -> nn.Parameter | None:
    if parameter is None:
        return None
    return nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
