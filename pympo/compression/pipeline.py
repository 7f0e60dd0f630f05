"""From a trained model to a smaller one."""

from collections.abc import Sequence

from torch import nn

from pympo.compression.allocator import BudgetAllocator
from pympo.compression.budget import budget_in_parameters, require_reachable
from pympo.compression.calibration import Calibration
from pympo.compression.config import CompressionConfig
from pympo.compression.fitting import Fit, apply_fits
from pympo.compression.summary import report_on, untouched
from pympo.compression.tables import LARGEST_UNCUT, Banding, band_heights
from pympo.compression.uniform import Plan, fit_as_planned
from pympo.errors import option
from pympo.nn.discovery import count_parameters
from pympo.nn.weights import Model, Weight
from pympo.system.products import fast_products, in_own_dtype
from pympo.system.subnormals import subnormals_flushed
from pympo.training.batches import Batch

SkipReasons = dict[Weight, str | None]


def shrink(
    model: Model,
    config: CompressionConfig,
    batches: Sequence[Batch] | None,
    logits: bool | None = None,
    runner: nn.Module | None = None,
) -> Model:
    """Fit every weight, and only then change `model`. It gains a `compression_report`.

    `runner` is a module around the model whose output is to be kept, such as an embedder with its
    pooling. By default it is the model.
    """
    weights, runner = config.weights(model), model if runner is None else runner
    free = [weight for weight, reason in weights.items() if not reason]
    with fast_products(), in_own_dtype(next(iter(weights)).device), subnormals_flushed():
        if config.is_uniform:
            plans = {weight: Plan(weight.layout, config.chi, config.tol) for weight in free}
            fits = fit_as_planned(plans, Calibration(runner, batches, logits=logits), config.sweeps)
        else:
            calibration = Calibration(runner, batches, True, _tables(model, free), logits)
            allocator = BudgetAllocator(free, calibration, config)
            fits = allocator.spend(_allowance(model, config, weights, allocator))
    fits = {weight: fits.get(weight, Fit(note=reason)) for weight, reason in weights.items()}
    model = apply_fits(model, fits)
    report = report_on(model, fits) + (untouched(model) if config.targets is None else [])
    model.compression_report = report  # type: ignore[assignment]
    return model


def require_possible(model: nn.Module, config: CompressionConfig) -> None:
    """Refuse a pattern that matches nothing or a budget that is too small, before any work."""
    weights = config.weights(model)
    if not config.is_uniform:
        free = [weight for weight, reason in weights.items() if not reason]
        calibration = Calibration(model, None, tables=_tables(model, free))
        _allowance(model, config, weights, BudgetAllocator(free, calibration, config))


def _allowance(
    model: nn.Module, config: CompressionConfig, weights: SkipReasons, allocator: BudgetAllocator
) -> int:
    """What the budget leaves for the weights that may change."""
    assert config.budget is not None
    size = count_parameters(model)
    fixed = size - sum(weight.parameters for weight, reason in weights.items() if not reason)
    stuck = max(filter(weights.get, weights), key=lambda weight: weight.parameters, default=None)
    explanation = (
        f": {fixed:,} of the model's {size:,} are in biases, norms and weights that cannot "
        f"shrink or are not among the {option('targets')}"
    ) + ("" if stuck is None else f", such as {stuck.name} ({weights[stuck]})")
    total = budget_in_parameters(config.budget, size)
    require_reachable(total, fixed + allocator.smallest(), explanation)
    return total - fixed


def _tables(model: nn.Module, weights: Sequence[Weight]) -> dict[Weight, Banding]:
    """The embeddings, and a large head even if it is not tied."""
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return {
        weight: Banding(band_heights(weight.shape[0]))
        for weight in weights
        if weight.embeddings or (head in weight.layers and weight.shape[0] > LARGEST_UNCUT)
    }
