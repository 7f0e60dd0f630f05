"""Fitting cores to one matrix, and putting what was fitted into the model."""

import dataclasses
from collections.abc import Mapping, Sequence
from math import inf

import torch
from torch import Tensor, nn

from pympo.compression.fisher import KroneckerFisher, WhitenedSVD, relative
from pympo.compression.statistics import LayerStatistics
from pympo.nn.formats import Dense, WeightFormat
from pympo.nn.weights import Model, Weight, replace
from pympo.tensor.als import affordable_sweeps, als
from pympo.tensor.contraction import to_matrix
from pympo.tensor.decompose import tt_svd
from pympo.tensor.layout import Chi, Layout, low_rank_layout

KEPT = "kept, as the goal has room for it"
NO_GAIN = "would not shrink"
UNREACHED = "not reached by the calibration data"


@dataclasses.dataclass(frozen=True)
class Fit:
    """What one weight becomes. Without `form` it stays as it is, and `note` says why."""

    form: WeightFormat | None = None
    bias: Tensor | None = None
    error: float = 0.0
    output_error: float | None = None
    note: str | None = None

    def unreached(self) -> "Fit":
        """The same, with the note that it was fitted blind although there were data."""
        return self if self.form is None else dataclasses.replace(self, note=UNREACHED)


def fit_cores(
    matrix: Tensor,
    inputs: Tensor | None,
    layout: Layout,
    chi: Chi | None,
    sweeps: int,
    tol: float | None = None,
    pointless: float = inf,
) -> list[Tensor]:
    """TT-SVD, and then ALS under the inputs' covariance unless the cores' size is `pointless`.

    Low rank needs no sweeps, for its optimum has a closed form.
    """
    if layout == low_rank_layout(len(matrix), matrix.shape[1]) and chi is not None and tol is None:
        spectrum = WhitenedSVD.of(matrix, KroneckerFisher(inputs, matrix.new_ones(len(matrix))))
        left, right = spectrum.factors(layout.clamp(chi)[0])
        basis, mixing = torch.linalg.qr(left)
        cores = [basis[None, :, None, :], (mixing @ right)[:, None, :, None]]
        return [core.to(matrix.dtype).to(matrix.device) for core in cores]
    cores = tt_svd(matrix, layout.out_modes, layout.in_modes, chi, tol)
    if not sweeps or layout.parameters([core.shape[0] for core in cores[1:]]) >= pointless:
        return cores
    metric = None if inputs is None else inputs.to(matrix.dtype).to(matrix.device)
    return als(matrix, cores, metric, min(sweeps, affordable_sweeps(layout)))[0]


def contracted(cores: Sequence[Tensor], like: Tensor) -> Tensor:
    return to_matrix([core.to(like) for core in cores], (len(like), like.shape[1]))


def accepted(
    weight: Weight,
    form: WeightFormat,
    approximation: Tensor,
    stats: object,
    output_error: float | None,
) -> Fit:
    """With the bias that makes up for the mean of the error, where the statistics allow one."""
    matrix, bias = weight.matrix(), None
    residual = matrix - approximation.to(matrix.dtype).to(matrix.device)
    if isinstance(stats, LayerStatistics) and stats.corrects_bias:
        bias = weight.layers[0].get_parameter("bias") + residual @ stats.inputs.mean
    return Fit(form, bias, relative(residual.square().sum(), matrix.square().sum()), output_error)


def unchanged(weight: Weight, note: str) -> Fit:
    """The same function at no more than the dense size."""
    is_bloated = weight.parameters > weight.shape[0] * weight.shape[1]
    return Fit(Dense(weight.matrix()) if is_bloated else None, note=note)


def apply_fits(model: Model, fits: Mapping[Weight, Fit]) -> Model:
    model = replace(model, {w: fit.form for w, fit in fits.items() if fit.form is not None})
    for weight, fit in fits.items():
        if fit.bias is not None:
            layer = model.get_submodule(weight.name)
            old = layer.get_parameter("bias")
            layer.bias = nn.Parameter(fit.bias.to(old.dtype), old.requires_grad)
    return model
