"""What `pympo info --spectra` does: judge from its weights whether MPOs suit a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from pympo.errors import InputError, option
from pympo.nn.formats import GaugeFixedMPO, LowRank, MPOFormat
from pympo.nn.modes import StatedModes, stated_layouts
from pympo.nn.weights import Weight, find_weights, matching_weights
from pympo.study.style import FIGURE_FORMATS, drawing
from pympo.study.weight_figures import spectra_beside_random
from pympo.study.weights import LayerRecord
from pympo.system.atomic import require_destination, write_atomically
from pympo.system.products import fast_products
from pympo.system.progress import track
from pympo.tensor.canonical import entanglement_entropy
from pympo.tensor.decompose import squared_singular_values, unfoldings
from pympo.tensor.layout import Layout, Modes, choose_layout
from pympo.tensor.mpo import MPO

_WORTHWHILE = 1 / 2
"""Of the dense size. A random matrix saves a little too, since any error lets a bond shrink."""


@dataclass(frozen=True)
class LayerSpectra:
    """Parameters are counted without the χ² redundant ones of each bond, as a budget does."""

    name: str
    shape: tuple[int, int]
    out_modes: Modes
    in_modes: Modes
    entropies: list[float]
    """Of each bond, in nats."""
    random_entropies: list[float]
    """Those of a normally distributed matrix of the same shape and modes."""
    chi: int
    """The smallest with which TT-SVD is sure to keep within the error."""
    mpo_parameters: int
    rank: int
    """The smallest with which the truncated SVD keeps within the error."""
    low_rank_parameters: int

    @property
    def dense_parameters(self) -> int:
        return prod(self.shape)

    @property
    def suits(self) -> Literal["mpo", "low-rank", "neither"]:
        """The smaller of the two, if it is worthwhile."""
        if min(self.mpo_parameters, self.low_rank_parameters) > _WORTHWHILE * self.dense_parameters:
            return "neither"
        return "mpo" if self.mpo_parameters < self.low_rank_parameters else "low-rank"


@dataclass(frozen=True)
class ModelSpectra:
    tol: float
    layers: list[LayerSpectra]
    records: list[LayerRecord]
    """Each layer's whole spectra. `random_records` has those of its random matrix."""
    random_records: list[LayerRecord]

    def verdict(self) -> str:
        """A few sentences. A layer counts by its dense size."""
        layers, dense = self.layers, sum(layer.dense_parameters for layer in self.layers)
        suited = [layer for layer in layers if layer.suits == "mpo"]
        share = sum(layer.dense_parameters for layer in suited) / dense
        answer = "suit" if share >= 1 / 2 else "suit only a part of" if suited else "do not suit"
        mpos = sum(layer.mpo_parameters for layer in layers) / dense
        low_rank = sum(layer.low_rank_parameters for layer in layers) / dense
        where = f"{len(suited)} of {len(layers)} layers, which hold {_percent(share)} of them"
        return (
            f"MPOs {answer} these weights. For {100 * self.tol:g}% error they need "
            f"{_percent(mpos)} of the dense parameters, and low rank needs {_percent(low_rank)}. "
            "An MPO suits a layer if it halves the parameters and beats low rank. It does so in "
            f"{where if suited else 'no layer'}."
        )

    def as_json(self) -> dict[str, Any]:
        layers = [
            vars(layer) | {"dense_parameters": layer.dense_parameters, "suits": layer.suits}
            for layer in self.layers
        ]
        return {"tol": self.tol, "layers": layers, "verdict": self.verdict()}

    def write_figure(self, path: Path) -> None:
        with drawing():
            figure = spectra_beside_random(self.records, self.random_records)
            write_atomically(path, FIGURE_FORMATS[path.suffix.lower()](figure))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{100 * share:.2g}%"


def require_figure_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in FIGURE_FORMATS:
        kinds = " or ".join(FIGURE_FORMATS)
        raise InputError(f"{option('figure')} names a {kinds} file, and not {path}.")
    require_destination(path, is_folder=False, replace=overwrite)


@torch.no_grad()
def measure_spectra(
    model: nn.Module,
    tol: float,
    targets: str | Sequence[str] | None = None,
    modes: StatedModes | None = None,
    sites: int | None = None,
) -> ModelSpectra:
    """Of every linear layer and embedding, for the error ‖W − Ŵ‖_F ≤ tol · ‖W‖_F."""
    if not 0 < tol < 1:
        raise InputError(f"{option('tol')} is a relative error between 0 and 1, not {tol}.")
    weights = matching_weights(find_weights(model), targets)
    layouts = {w: _default_layout(w) for w in weights} | stated_layouts(weights, modes, sites)
    for weight in weights:
        weight.require_values()

    of_random, found = cache(_random_spectra), {}
    tables = [weight for weight in weights if weight.embeddings]
    linear = [weight for weight in weights if not weight.embeddings]
    with fast_products():  # a table can take as long as all the rest, so tables have their own bar
        for title, group in (("Linear layers", linear), ("Embedding tables", tables)):
            for weight in track(group, title):
                found[weight] = _measured(weight, layouts[weight], of_random(layouts[weight]), tol)
    layers, records, random_records = map(list, zip(*map(found.get, weights), strict=True))
    return ModelSpectra(tol, layers, records, random_records)


def needed_bond(spectra: Sequence[Tensor], tol: float) -> int:
    """The smallest χ at which the bonds together discard at most tol² of Σ σ².

    That sum bounds the squared error of TT-SVD. With one bond and no padding, it equals it.
    """
    shares = pad_sequence([(sigma / (sigma.norm() or 1)).square() for sigma in spectra]).sum(1)
    discarded = shares.flip(0).cumsum(0)  # by keeping all but the last 1, 2, …
    return max(1, int((discarded > tol**2).sum()))


def _measured(
    weight: Weight, layout: Layout, random: list[Tensor], tol: float
) -> tuple[LayerSpectra, LayerRecord, LayerRecord]:
    matrix, form = weight.matrix(), weight.form
    matrix = matrix / (matrix.abs().max() or 1)  # so that no square overflows
    if isinstance(form, MPOFormat) and form.layout == layout:
        spectra = MPO(form.cores()).detach().spectra()
    else:
        spectra = [_singular_values(unfolding) for unfolding in unfoldings(matrix, layout)]
    chi, rank = needed_bond(spectra, tol), needed_bond([_singular_values(matrix)], tol)
    layer = LayerSpectra(
        name=weight.name,
        shape=weight.shape,
        out_modes=layout.out_modes,
        in_modes=layout.in_modes,
        entropies=[float(entanglement_entropy(s)) for s in spectra],
        random_entropies=[float(entanglement_entropy(s)) for s in random],
        chi=chi,
        mpo_parameters=GaugeFixedMPO.size(layout, layout.clamp(chi)),
        rank=rank,
        low_rank_parameters=LowRank.size(weight.shape, rank),
    )
    record, random_record = (LayerRecord.of(weight.name, layout, s) for s in (spectra, random))
    return layer, record, random_record


def _default_layout(weight: Weight) -> Layout:
    """A true MPO's own. That of low rank would only repeat the comparison with low rank."""
    is_mpo = weight.kind == "mpo" and weight.layout.sites > 1
    return weight.layout if is_mpo else choose_layout(*weight.shape)


def _random_spectra(layout: Layout) -> list[Tensor]:
    shape, generator = (layout.out_features, layout.in_features), torch.Generator().manual_seed(0)
    cuts = unfoldings(torch.randn(shape, generator=generator), layout)
    return [_singular_values(unfolding) for unfolding in cuts]


def _singular_values(matrix: Tensor) -> Tensor:
    """In float64, with 0 for those that drown in the rounding of the Gram matrix."""
    squares = squared_singular_values(matrix).double()
    return squares.where(squares > torch.finfo(matrix.dtype).eps * squares[0], 0).sqrt()
