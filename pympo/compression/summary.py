"""A description of each linear layer, before or after compression."""

from dataclasses import dataclass
from math import prod
from typing import Any, Literal, Self

from pympo.compression.fitting import low_rank_layout
from pympo.mpo.layout import Layout, Modes
from pympo.nn.discovery import Linear, shape_of, weight_parameters
from pympo.nn.linear import MPOLinear


@dataclass(frozen=True)
class LayerSummary:
    name: str
    kind: Literal["mpo", "low-rank", "dense"]
    shape: tuple[int, int]
    """(out, in)"""
    out_modes: Modes | None
    in_modes: Modes | None
    bonds: tuple[int, ...] | None
    parameters: int
    """Of the weight."""
    compression: float
    """out · in ÷ parameters"""

    @classmethod
    def of(cls, name: str, layer: Linear, **more: Any) -> Self:
        shape, size = shape_of(layer), weight_parameters(layer)
        sizes = size, prod(shape) / size
        if not isinstance(layer, MPOLinear):
            return cls(name, "dense", shape, None, None, None, *sizes, **more)
        modes = layer.out_modes, layer.in_modes
        is_low_rank = Layout(*shape, *modes) == low_rank_layout(*shape)
        kind: Literal["mpo", "low-rank"] = "low-rank" if is_low_rank else "mpo"
        return cls(name, kind, shape, *modes, layer.bonds, *sizes, **more)


@dataclass(frozen=True)
class LayerReport(LayerSummary):
    error: float = 0.0
    """‖W − Ŵ‖_F / ‖W‖_F"""
    output_error: float | None = None
    """‖(W − Ŵ) S‖_F / ‖W S‖_F, where the calibration data reached the layer."""
    note: str | None = None
    """Why the layer was left as it is."""
