"""`compress`: from a trained model to a smaller one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import prod
from statistics import median
from typing import Any, Literal

import torch
from torch import Tensor, nn

from pympo.compression.budget import allocate, budget_in_parameters, require_reachable
from pympo.compression.calibration import calibrate
from pympo.compression.candidates import (
    Candidate,
    fitted_candidates,
    quick_candidates,
    smallest_size,
)
from pympo.compression.fitting import Fitter
from pympo.compression.statistics import Statistics
from pympo.compression.summary import LayerReport
from pympo.compression.targets import Target, find_targets
from pympo.errors import InputError
from pympo.mpo.cores import trainable
from pympo.mpo.layout import Layout, require_positive_integers
from pympo.mpo.truncation import require_tolerance
from pympo.nn.discovery import count_parameters, shape_of, weight_parameters
from pympo.nn.swap import Model, decompress, mpo_in_place_of, swap

Progress = Callable[[Iterable[Any], str], Iterable[Any]]
_TRIAL_SWEEPS, FINAL_SWEEPS = 3, 20


@dataclass(frozen=True)
class Plan:
    """What to make of one weight. Without a layout it is dense."""

    layout: Layout | None
    chi: int | None
    tol: float | None = None


@torch.inference_mode(False)  # a budget needs gradients, and the result should be able to train
def compress(
    model: Model,
    chi: int | None = None,
    tol: float | None = None,
    budget: float | None = None,
    calibration: Iterable[Any] | None = None,
    targets: str | Sequence[str] | None = None,
    *,
    method: Literal["als", "svd"] = "als",
    inplace: bool = False,
    progress: Progress | None = None,
) -> Model:
    """A copy of `model` with MPO layers for its linear ones, and a `compression_report` attribute.

    Args:
        chi: The largest bond of every layer.
        tol: The relative error of TT-SVD that sets each layer's bonds.
        budget: Instead of those, the most parameters of the whole model, or a fraction of them.
            Each layer becomes an MPO, low rank or dense, whichever harms the loss least.
        calibration: Batches of typical inputs: tensors, tuples of arguments or dicts of keywords.
            With them the layers' outputs are fitted, and without them the weights.
        targets: Globs for the layers' names or their last parts. Default: all linear layers.
        method: "svd" stops after TT-SVD.
        inplace: Change `model` itself. An error or an interruption leaves it as it was.
        progress: Wraps each long loop, called like `tqdm(iterable, description)`.
    """
    _check_arguments(chi, tol, budget, calibration, method)
    track = progress or (lambda items, _: items)
    model = model if inplace else deepcopy(model)
    found = find_targets(model, targets)
    free = [target for target in found if target.obstacle is None]
    allowance = None if budget is None else _allowance(model, free, budget)

    statistics: dict[Target, Statistics] = {}
    if calibration is not None:
        batches = [calibration] if isinstance(calibration, Tensor | Mapping) else calibration
        batches = track(batches, "Calibrating")
        statistics = calibrate(model, free, batches, sensitivities=budget is not None)

    sweeps = FINAL_SWEEPS if method == "als" else 0
    with torch.no_grad():
        if allowance is None:
            plans = {target: Plan(target.layout, chi, tol) for target in free}
        else:
            plans = _spend(allowance, free, statistics, min(sweeps, _TRIAL_SWEEPS), track)
        return carry_out(model, track(found, "Fitting"), plans, statistics, sweeps)


def _check_arguments(
    chi: int | None, tol: float | None, budget: float | None, calibration: object, method: str
) -> None:
    if (budget is None) == (chi is None and tol is None):
        raise InputError("Give either a budget, or chi (the largest bond) or tol (the error).")
    if chi is not None:
        require_positive_integers("chi", chi)
    require_tolerance(tol)
    if method not in ("als", "svd"):
        raise InputError(f'method is "als" or "svd", not {method!r}.')
    if method == "svd" and calibration is not None:
        raise InputError('TT-SVD uses no calibration data; leave it out, or use method="als".')


def _allowance(model: nn.Module, free: list[Target], budget: float) -> int:
    """What the budget leaves for the free weights."""
    size = count_parameters(model)
    total = budget_in_parameters(budget, size)
    fixed = size - sum(weight_parameters(target.layers[0]) for target in free)
    require_reachable(total, fixed + sum(smallest_size(target.layout) for target in free))
    return total - fixed


def _spend(
    allowance: int,
    free: list[Target],
    statistics: dict[Target, Statistics],
    sweeps: int,
    track: Progress,
) -> dict[Target, Plan]:
    """Allocate among the quick candidates, fit MPOs near the sizes chosen, and allocate again.

    A layer of unknown sensitivity is judged by its relative error, as a typical layer.
    """
    options: dict[Target, list[Candidate]] = {}
    sensitivities: dict[Target, Tensor] = {}
    whole_harms: list[float] = []
    for target in track(sorted(free, key=lambda t: t not in statistics), "Trying low rank"):
        fitter = Fitter(target, statistics.get(target))
        whole = fitter.row_errors(fitter.weight)
        if target in statistics:
            sensitivity = statistics[target].sensitivity
            whole_harms.append(float(sensitivity @ whole))
        else:
            typical = median(whole_harms or [1.0])
            sensitivity = torch.full_like(whole, typical / (float(whole.sum()) or 1.0))
        options[target] = quick_candidates(fitter, target.layout, sensitivity)
        sensitivities[target] = sensitivity

    first = dict(zip(options, allocate(list(options.values()), allowance), strict=True))
    for target in track(list(options), "Trying MPOs"):
        fitter, near = Fitter(target, statistics.get(target)), first[target].parameters
        options[target] += fitted_candidates(
            fitter, target.layout, sensitivities[target], options[target], near, sweeps
        )
    chosen = allocate(list(options.values()), allowance)
    return {target: Plan(c.layout, c.chi) for target, c in zip(options, chosen, strict=True)}


@torch.no_grad()
def carry_out(
    model: Model,
    targets: Iterable[Target],
    plans: Mapping[Target, Plan],
    statistics: Mapping[Target, Statistics],
    sweeps: int,
) -> Model:
    """Fit each planned weight, and only then put the new layers into `model`."""
    replacements: dict[nn.Module, nn.Module] = {}
    report = []
    for target in targets:
        if target in plans:
            layers, findings = _refit(target, plans[target], statistics.get(target), sweeps)
        else:
            layers, findings = target.layers, {"note": target.obstacle}
        replacements.update(zip(target.layers, layers, strict=True))
        report.append(LayerReport.of(target.name, layers[0], **findings))
    model = swap(model, replacements)
    model.compression_report = report  # type: ignore[assignment]
    return model


def _refit(
    target: Target, plan: Plan, seen: Statistics | None, sweeps: int
) -> tuple[list[Any], dict[str, Any]]:
    """The layers that replace a target's, and what its report should say."""
    if plan.layout is None:
        return _unchanged(target), {"note": "worth its size"}
    fitter = Fitter(target, seen)
    cores = trainable(fitter.fit(plan.layout, plan.chi, sweeps, plan.tol), target.dtype)
    if sum(core.numel() for core in cores) >= min(
        fitter.weight.numel(), weight_parameters(target.layers[0])
    ):
        return _unchanged(target), {"note": "would not shrink"}

    shared = nn.ParameterList(nn.Parameter(core, target.requires_grad) for core in cores)
    layers = [mpo_in_place_of(layer, shared) for layer in target.layers]
    residual, bias = fitter.residual(cores), layers[0].bias
    findings = {"error": _ratio(residual.square(), fitter.weight.square())}
    if seen is not None:
        findings["output_error"] = _ratio(*map(fitter.row_errors, (residual, fitter.weight)))
        if seen.corrects_bias and bias is not None:
            corrected = (bias + residual @ seen.mean).to(bias.dtype)
            layers[0].bias = nn.Parameter(corrected, bias.requires_grad)
    return layers, findings


def _unchanged(target: Target) -> list[Any]:
    """The same function at no more than the dense size."""
    if weight_parameters(target.layers[0]) <= prod(shape_of(target.layers[0])):
        return target.layers
    return list(decompress(nn.ModuleList(target.layers), inplace=True))


def _ratio(squared_errors: Tensor, squared_values: Tensor) -> float:
    return (float(squared_errors.sum()) / (float(squared_values.sum()) or 1.0)) ** 0.5
