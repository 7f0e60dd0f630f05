"""Compression by `chi` or `tol`: every weight becomes plain cores in a layout that is given."""

from collections.abc import Mapping
from typing import NamedTuple

import torch

from pympo.compression.calibration import Calibration, Statistics
from pympo.compression.fitting import NO_GAIN, Fit, accepted, contracted, fit_cores, unchanged
from pympo.compression.statistics import LayerStatistics
from pympo.nn.formats import PlainCores
from pympo.nn.weights import Weight
from pympo.tensor.cores import trainable
from pympo.tensor.layout import Layout


class Plan(NamedTuple):
    layout: Layout
    chi: int | None
    tol: float | None = None


@torch.no_grad()
def fit_as_planned(
    plans: Mapping[Weight, Plan], calibration: Calibration | None = None, sweeps: int = 0
) -> dict[Weight, Fit]:
    """Linear layers are fitted to their outputs where there is data, and tables to their rows."""
    fits = {}
    if calibration is not None:
        linear = (weight for weight in plans if not weight.embeddings)
        for weight, stats in calibration.measure(linear, True, "Fitting"):
            fits[weight] = _fit(weight, plans[weight], stats, sweeps)
            if stats is None and calibration.has_data:
                fits[weight] = fits[weight].unreached()
    return {w: fits[w] if w in fits else _fit(w, plans[w], None, sweeps) for w in plans}


def _fit(weight: Weight, plan: Plan, stats: Statistics | None, sweeps: int) -> Fit:
    matrix = weight.matrix()
    fisher = stats.fisher() if isinstance(stats, LayerStatistics) else None
    inputs, largest = fisher.inputs if fisher else None, min(matrix.numel(), weight.parameters)
    cores = fit_cores(matrix, inputs, plan.layout, plan.chi, sweeps, plan.tol, pointless=largest)
    if sum(core.numel() for core in cores) >= largest:
        return unchanged(weight, NO_GAIN)
    cores = trainable(cores, weight.dtype)
    approximation = contracted(cores, matrix)
    output_error = fisher.output_error(matrix - approximation, matrix) if fisher else None
    return accepted(weight, PlainCores(cores, weight.shape), approximation, stats, output_error)
