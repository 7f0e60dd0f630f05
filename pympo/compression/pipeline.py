"""From a trained model to a smaller one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import ceil, prod
from typing import Any

from torch import nn

from pympo.compression.allocator import BudgetAllocator
from pympo.compression.budget import budget_in_parameters
from pympo.compression.calibration import Calibration
from pympo.compression.config import CompressionConfig
from pympo.compression.cores import keeps_cores
from pympo.compression.estimates import Estimate, estimates
from pympo.compression.fitting import KEPT, NO_GAIN, UNREACHED, Fit, apply_fits
from pympo.compression.size import PicoGPTPrices, Prices, megabytes
from pympo.compression.summary import LayerReport, compared, report_on, untouched
from pympo.compression.tables import bandings
from pympo.compression.uniform import Plan, fit_as_planned
from pympo.errors import InputError, option
from pympo.nn.discovery import count_parameters, is_layer
from pympo.nn.weights import Model, Weight, find_weights, swap
from pympo.picogpt.model import PicoGPT
from pympo.store.joined import round_to_bfloat16
from pympo.system.cpu import subnormals_flushed
from pympo.system.products import fast_products, in_own_dtype
from pympo.system.progress import warn
from pympo.tensor.layout import Layout, require_reachable
from pympo.training.batches import Batch

ANY_SIZE = 1
"""The `size` of a config for `estimate`, if no size is of special interest."""
Batches = Sequence[Batch] | None
_NOTABLE_SHARE = 0.05  # of the weights, from which it matters that calibration missed them


def shrink(
    model: Model,
    config: CompressionConfig,
    batches: Batches,
    logits: bool | None = None,
    runner: nn.Module | None = None,
) -> Model:
    """Compress `model` in place, and give it a `compression_report`. An error changes nothing.

    `runner` is a module around the model whose output is to be kept, such as an embedder with its
    pooling. By default it is the model.
    """
    runner = None if runner is model else runner
    if config.rounds_last and not config.defer_rounding:
        model, report = _factorise_and_round(model, config, batches, logits, runner)
    else:
        fits = _fit(model, config, batches, logits, runner)
        _check_unreached(fits, config)
        model = _applied(model, fits, config)
        report = report_on(model, fits)
    return _with_report(model, config, report)


def keep(model: Model, config: CompressionConfig) -> Model:
    """Give a model that already meets the goal its `compression_report`, and change nothing."""
    fits = {weight: Fit(note=reason or KEPT) for weight, reason in config.weights(model).items()}
    return _with_report(model, config, report_on(model, fits))


@contextmanager
def undone_on_error(model: nn.Module) -> Iterator[None]:
    """If the block fails, the model gets back the layers and the report that it has now."""
    layers = {name: layer for w in find_weights(model) for name, layer in w.users.items()}
    parameters = {module: dict(module._parameters) for module in model.modules()}
    report = vars(model).get("compression_report")
    try:
        yield
    except BaseException:
        pairs = ((model.get_submodule(name), layer) for name, layer in layers.items())
        swap(model, {new: old for new, old in pairs if new is not old})
        for module, own in parameters.items():
            module._parameters.update(own)
        vars(model).pop("compression_report", None)
        if report is not None:
            vars(model)["compression_report"] = report
        raise


def require_possible(model: nn.Module, config: CompressionConfig) -> None:
    """Refuse a pattern that matches nothing, unfit modes or too small a goal, before any work."""
    weights = config.weights(model)
    config.layouts(weights)
    if not config.is_uniform:
        _allowance(model, config, weights, _allocator(model, config, weights)[0])


def estimate(
    model: nn.Module,
    config: CompressionConfig,
    batches: Batches,
    logits: bool | None = None,
    runner: nn.Module | None = None,
) -> list[Estimate]:
    """The quality to expect at several sizes, and at the config's. The model is not changed."""
    if batches is None:
        raise InputError(f"An estimate needs calibration; give typical inputs as {option('data')}.")
    asked = None if config.size == ANY_SIZE else config.size
    weights = config.weights(model)
    allocator, calibration = _allocator(model, config, weights, batches, logits, runner)
    if asked is not None:  # refuse an impossible size as compressing would
        _allowance(model, config, weights, allocator, runner)
    with _exact_and_fast(model):
        fixed = config.reserved + _fixed_bytes(model, config, allocator, runner)
        return estimates(allocator, calibration, fixed, asked)


def _with_report(model: Model, config: CompressionConfig, report: list[LayerReport]) -> Model:
    report += untouched(model) if config.targets is None else []
    vars(model)["compression_report"] = report
    return model


def _fit(
    model: nn.Module,
    config: CompressionConfig,
    batches: Batches,
    logits: bool | None,
    runner: nn.Module | None,
) -> dict[Weight, Fit]:
    weights = config.weights(model)
    stated = config.layouts(weights)
    with _exact_and_fast(model):
        if config.is_uniform:
            layouts = {w: w.layout for w in weights if not weights[w]} | stated
            plans = {w: Plan(layout, config.chi, config.tol) for w, layout in layouts.items()}
            calibration = Calibration(model if runner is None else runner, batches, logits=logits)
            fits = fit_as_planned(plans, calibration, config.sweeps)
        else:
            allocator, _ = _allocator(model, config, weights, batches, logits, runner)
            fits = allocator.spend(_allowance(model, config, weights, allocator, runner))
    _warn_of_unused_layouts(fits, stated)
    return {weight: fits.get(weight, Fit(note=reason)) for weight, reason in weights.items()}


def _factorise_and_round(
    model: Model,
    config: CompressionConfig,
    batches: Batches,
    logits: bool | None,
    runner: nn.Module | None,
) -> tuple[Model, list[LayerReport]]:
    """The factorised model is calibrated again, so that rounding sees the inputs that it gives."""
    originals = config.rounding.weights(model)
    fits = _fit(model, config, batches, logits, runner)
    _check_unreached(fits, config)
    with undone_on_error(model):
        model = apply_fits(model, fits)
        factorised = report_on(model, fits)
        rounded = _fit(model, config.rounding, batches, logits, runner)
        model = _applied(model, rounded, config.rounding)
    notes = {weight.name: fit.note for weight, fit in rounded.items()}
    return model, compared(model, {weight: notes[weight.name] for weight in originals}, factorised)


def _applied(model: Model, fits: dict[Weight, Fit], config: CompressionConfig) -> Model:
    model = apply_fits(model, fits)
    round_to_bfloat16(model, _halved_vectors(model, config))
    return model


def _halved_vectors(model: nn.Module, config: CompressionConfig) -> list[str]:
    """The biases and norms that a size rounds to bfloat16, as a PicoGPT's files can hold them."""
    if not (config.counts_bytes and config.size and isinstance(model, PicoGPT)):
        return []
    if config.targets is None:
        owners = [n for n, m in model.named_modules() if is_layer(m) or isinstance(m, nn.LayerNorm)]
    else:
        owners = [name for weight in config.weights(model) for name in weight.names]
    vectors = (name for name, parameter in model.named_parameters() if parameter.ndim == 1)
    return [name for name in vectors if name.rpartition(".")[0] in owners]


def _fixed_bytes(
    model: nn.Module,
    config: CompressionConfig,
    allocator: BudgetAllocator,
    runner: nn.Module | None,
) -> int:
    """Of all that the allocator does not hold."""
    prices, vectors = allocator.prices, [*map(model.get_parameter, _halved_vectors(model, config))]
    saved = prices.tensors(*vectors) - prices.tensors(*(each.bfloat16() for each in vectors))
    return prices.model(model, runner) - allocator.cost() - saved


def _allocator(
    model: nn.Module,
    config: CompressionConfig,
    weights: dict[Weight, str | None],
    batches: Batches = None,
    logits: bool | None = None,
    runner: nn.Module | None = None,
) -> tuple[BudgetAllocator, Calibration]:
    free = [weight for weight, reason in weights.items() if not reason]
    layouts = config.layouts(weights)
    uncut = {*layouts, *(w for w in free if config.counts_bytes and keeps_cores(w, w.form))}
    calibration = Calibration(
        model if runner is None else runner,
        batches,
        sensitivities=True,
        tables=bandings(model, free, config, uncut),
        logits=logits,
        full_inputs=config.counts_bytes,
    )
    config = replace(
        config,
        encoder=_encoder_layers(model),
        is_encoder_decoder=getattr(getattr(model, "config", None), "is_encoder_decoder", False),
        prices=Prices.of(model, config.size is not None),
    )
    return BudgetAllocator(free, calibration, config, layouts), calibration


def _encoder_layers(model: nn.Module) -> frozenset[nn.Module]:
    """Those of a model of transformers that take whole inputs, and not one token at a time."""
    found: Any = next((each for each in model.modules() if hasattr(each, "can_generate")), None)
    if found is None or not found.can_generate():
        return frozenset(() if found is None else model.modules())
    return frozenset(found.get_encoder().modules() if found.config.is_encoder_decoder else ())


def _allowance(
    model: nn.Module,
    config: CompressionConfig,
    weights: dict[Weight, str | None],
    allocator: BudgetAllocator,
    runner: nn.Module | None = None,
) -> int:
    """What the goal leaves for the weights that may change. Rounding alone takes the cheapest."""
    stuck = max(filter(weights.get, weights), key=lambda weight: weight.parameters, default=None)
    where = "biases, norms and weights that cannot shrink"
    where += "" if config.targets is None else f" or are not among the {option('targets')}"
    where += "" if stuck is None else f", such as {stuck.name} ({weights[stuck]})"
    if config.budget is not None:
        size = count_parameters(model)
        fixed = size - sum(weight.parameters for weight in weights if not weights[weight])
        total = budget_in_parameters(config.budget, size)
        explanation = f": {fixed:,} of the model's {size:,} are in {where}"
        require_reachable(total, fixed + allocator.smallest(), explanation)
        return total - fixed
    if config.size is None:
        return 0
    fixed = _fixed_bytes(model, config, allocator, runner)
    if config.size < (smallest := config.reserved + fixed + allocator.smallest()):
        if config.reserved:
            where += f". The tokenizer and the settings take {megabytes(config.reserved)}"
        raise InputError(
            f"A size of {megabytes(config.size)} is impossible. The weights need at least "
            f"{megabytes(allocator.smallest())}, and {megabytes(fixed)} more go to the file's "
            f"structure and to {where}. "
            f"The smallest possible size is {ceil(smallest / 1_000)}kB."
        )
    allowance = config.size - config.reserved - fixed
    if isinstance(allocator.prices, PicoGPTPrices):  # which hold only if some weight is rounded
        return min(allowance, allocator.cost() - 1)
    return allowance


def _check_unreached(fits: dict[Weight, Fit], config: CompressionConfig) -> None:
    """A size may cut a weight to nearly nothing, and no score would show that for these."""
    missed = [weight for weight, fit in fits.items() if fit.note == UNREACHED]
    part = sum(prod(w.shape) for w in missed) / sum(prod(w.shape) for w in fits)
    if part <= _NOTABLE_SHARE:
        return
    cause = (
        f"The calibration data never reached {part:.0%} of the weights, such as {missed[0].name}"
    )
    remedy = f"Calibrate on inputs that use them, or leave them out of the {option('targets')}."
    if config.size is not None:
        raise InputError(f"{cause}, so a {option('size')} may ruin them unnoticed. {remedy}")
    warn(f"{cause}, so they were compressed without data and no score covers them. {remedy}")


def _warn_of_unused_layouts(fits: dict[Weight, Fit], layouts: dict[Weight, Layout]) -> None:
    left = (w for w in layouts if fits[w].note in (KEPT, NO_GAIN))
    if unused := [w for w in left if w.bonds is None or w.layout != layouts[w]]:
        first, more = unused[0], f" and {len(unused) - 1} more" if unused[1:] else ""
        warn(
            f"{first.name or 'The layer'}{more} did not get the stated layout "
            f"({fits[first].note}). Compress further to use it."
        )


@contextmanager
def _exact_and_fast(model: nn.Module) -> Iterator[None]:
    with fast_products(), in_own_dtype(next(model.parameters()).device), subnormals_flushed():
        yield
