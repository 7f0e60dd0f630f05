"""What a study keeps of a model's weights: bond spectra, and the errors of TT-SVD."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from pympo.nn.discovery import count_parameters, linear_layers, shape_of
from pympo.nn.layers import MPOLinear
from pympo.tensor.layout import Layout, choose_layout
from pympo.tensor.mpo import MPO


@dataclass(frozen=True)
class LayerRecord:
    name: str
    layout: Layout
    """An MPO's own, or the default one of a dense layer."""
    spectra: list[list[float]]
    """For each bond, the singular values divided by the root of their sum of squares."""

    @classmethod
    def of(cls, name: str, layout: Layout, spectra: Iterable[Tensor]) -> Self:
        scaled = [(sigma / (sigma.norm() or 1)).tolist() for sigma in spectra]
        return cls(name, layout, [[rounded(s, 3) for s in sigma] for sigma in scaled])

    @property
    def role(self) -> str:
        """The name without its block, such as "mlp.up"."""
        return re.split(r"\.\d+\.", self.name)[-1]

    @property
    def is_low_rank(self) -> bool:
        """W = U V has the modes (out, 1) × (1, in)."""
        return self.layout.out_modes[1:] == self.layout.in_modes[:-1] == (1,)


@dataclass(frozen=True)
class Reconstruction:
    chi: int
    parameters: int
    """Of the whole model, with every linear layer at this bond."""
    errors: list[float]
    """‖W − Ŵ‖_F / ‖W‖_F of each layer."""


@dataclass(frozen=True)
class Weights:
    layers: list[LayerRecord]
    reconstructions: list[Reconstruction]
    """Of a dense model only."""

    def __post_init__(self) -> None:
        for each in self.reconstructions:
            if not 0 < len(each.errors) == len(self.layers) or min(each.chi, each.parameters) < 1:
                raise ValueError(f"the errors at χ = {each.chi} do not fit the layers")


def mpo_weights(model: nn.Module) -> Weights:
    layers = [
        LayerRecord.of(name, layer.form.layout, layer.mpo.detach().spectra())
        for name, layer in linear_layers(model).items()
        if isinstance(layer, MPOLinear)
    ]
    return Weights(layers, [])


def dense_weights(model: nn.Module, chis: Iterable[int], *, random: bool = False) -> Weights:
    """With `random`, the same for normally distributed weights of the model's shapes."""
    generator = torch.Generator().manual_seed(0)
    layers, size = [], count_parameters(model)
    sizes: dict[int, int] = dict.fromkeys(chis, size)
    errors: dict[int, list[float]] = {chi: [] for chi in sizes}
    for name, layer in linear_layers(model).items():
        shape = shape_of(layer)
        W = (torch.randn(shape, generator=generator) if random else layer.weight.detach()).double()
        layout = choose_layout(*shape)
        exact = MPO.from_matrix(W, layout.out_modes, layout.in_modes)
        layers.append(LayerRecord.of(name, layout, exact.spectra()))
        for chi in sizes:
            error = (W - exact.round(chi).to_matrix()).norm() / (W.norm() or 1)
            errors[chi].append(rounded(float(error)))
            sizes[chi] += layout.parameters(layout.clamp(chi)) - W.numel()
    return Weights(layers, [Reconstruction(chi, sizes[chi], errors[chi]) for chi in sorted(sizes)])


def rounded(value: float, digits: int = 5) -> float:
    """To so many significant digits, which keeps a summary small enough to commit."""
    return float(f"{value:.{digits}g}")
