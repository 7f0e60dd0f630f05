"""Layers that use their matrix through code of their own: convolutions and tables of positions.

A convolution is a linear layer, with W (out channels, in channels · kernel), on the patches of its
input. A table of positions is an embedding that works out its own ids. Compression treats them as
those, through `matrix_input` and `matrix_output`. Their compact layers run the original class's
`forward`, so strides, padding and offsets need no code here.
"""

import re
from math import prod
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.formats import WeightFormat
from pympo.nn.layers import CompactEmbedding, CompactLayer

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
_POSITION_TABLES = re.compile(
    r"transformers\..*(Learned|Whisper|(Marian|Pegasus)Sinusoidal)PositionalEmbedding"
)
_SETTING = int | float | str | tuple | list | None
_MODULE_STATE = vars(nn.Module()).keys()


class IndirectLayer(CompactLayer):
    """It has the attributes of the layer that it replaces, such as `stride` or `offset`."""

    plain_class: type[nn.Module]
    settings: dict[str, Any]

    def _take_settings(self, old: nn.Module) -> None:
        self.plain_class, self.settings = _description(old)
        vars(self).update(self.settings)


class CompactConvolution(IndirectLayer):
    def __init__(self, form: WeightFormat, old: Any) -> None:
        super().__init__(form)
        self._take_settings(old)
        self.register_parameter("bias", old.bias)

    @property
    def weight(self) -> Tensor:
        """(out channels, in channels, *kernel), computed anew and differentiably."""
        return self.matrix().reshape(kernel_shape(self))

    def forward(self, input: Tensor) -> Tensor:
        return as_plain(self, self.weight).forward(input)

    def extra_repr(self) -> str:
        return as_plain(self, None).extra_repr()


class CompactPositions(IndirectLayer, CompactEmbedding):
    def __init__(self, form: WeightFormat, old: Any) -> None:
        super().__init__(form, old.padding_idx)
        self._take_settings(old)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return super().forward(matrix_input(self, args, kwargs))


def is_convolution(module: nn.Module) -> bool:
    """One in groups has no single matrix, and does not count."""
    return isinstance(module, (*CONVOLUTIONS, CompactConvolution)) and bool(module.groups == 1)


def is_position_table(module: nn.Module) -> bool:
    """Whether it is of a class whose `forward` is known to return rows of its table, unchanged."""
    name = f"{type(module).__module__}.{type(module).__name__}"
    is_known = isinstance(module, nn.Embedding) and bool(_POSITION_TABLES.fullmatch(name))
    return is_known or isinstance(module, CompactPositions)


def is_indirect(module: nn.Module) -> bool:
    """Whether it is a convolution or a table of positions, dense or compact."""
    return is_convolution(module) or is_position_table(module)


def kernel_shape(convolution: Any) -> tuple[int, ...]:
    return convolution.out_channels, convolution.in_channels, *convolution.kernel_size


def matrix_shape(convolution: Any) -> tuple[int, int]:
    return convolution.out_channels, prod(kernel_shape(convolution)[1:])


def matrix_input(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    """What any layer's matrix meets in this call: rows (…, in) to multiply, or ids to look up."""
    given = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
    if is_position_table(layer):  # its own code finds the ids, in a table whose row i is [i]
        device = next(layer.parameters(), given[0] if given else torch.empty(0)).device
        numbers = torch.arange(layer.num_embeddings, device=device)[:, None]
        return as_plain(layer, numbers).forward(*args, **kwargs)[..., 0]
    return _patches(layer, given[0]) if is_convolution(layer) else given[0]


def matrix_output(layer: Any, y: Tensor) -> Tensor:
    """A view (…, out) of any layer's output, or of the gradient there."""
    return y.movedim(-1 - len(layer.kernel_size), -1) if is_convolution(layer) else y


def as_plain(layer: nn.Module, weight: Tensor | None) -> Any:
    """A new layer of the original class, with the same settings and bias, around this weight."""
    kind, settings = _description(layer)
    plain = kind.__new__(kind)
    nn.Module.__init__(plain)
    vars(plain).update(settings)
    parameters: Any = plain._parameters  # which takes any tensor, unlike an attribute
    parameters["weight"] = weight
    if "bias" in layer._parameters:
        parameters["bias"] = layer.bias
    return plain


def _description(layer: nn.Module) -> tuple[type[nn.Module], dict[str, Any]]:
    if isinstance(layer, IndirectLayer):
        return layer.plain_class, layer.settings
    own = ((name, value) for name, value in vars(layer).items() if name not in _MODULE_STATE)
    return type(layer), {name: value for name, value in own if isinstance(value, _SETTING)}


def _patches(layer: Any, x: Tensor) -> Tensor:
    """(…, channels, *sizes) → (…, *output sizes, channels · kernel)."""
    mode, axes = layer.padding_mode.replace("zeros", "constant"), len(layer.kernel_size)
    x = F.pad(x, layer._reversed_padding_repeated_twice, mode)
    for size, stride, dilation in zip(layer.kernel_size, layer.stride, layer.dilation, strict=True):
        x = x.unfold(-axes, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return x.movedim(-1 - 2 * axes, -1 - axes).flatten(-1 - axes)
