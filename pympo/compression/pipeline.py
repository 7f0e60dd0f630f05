"""From a trained model to a smaller one."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

from torch import nn

from pympo.compression.calibration import Calibration
from pympo.compression.fitting import FINAL_SWEEPS, Fit, carry_out
from pympo.compression.spending import Spending
from pympo.compression.summary import report_on, untouched
from pympo.compression.tables import LARGEST_UNCUT
from pympo.compression.uniform import Plan, fit_as_planned
from pympo.errors import InputError, option
from pympo.mpo.layout import require_positive_integers
from pympo.mpo.truncation import require_tolerance
from pympo.nn.discovery import linear_layers
from pympo.nn.weights import Model, Weight, find_weights, matching_names
from pympo.system.products import fast_products, in_own_dtype
from pympo.system.subnormals import subnormals_flushed
from pympo.training.batches import Batch


@dataclass(frozen=True)
class CompressionConfig:
    """How far to compress. The fields are the arguments of `pympo.compress`."""

    chi: int | None = None
    tol: float | None = None
    budget: float | None = None
    targets: str | Sequence[str] | None = None
    method: Literal["als", "svd"] = "als"
    mpos: bool = True
    """Whether a budget may choose true MPOs. Benchmarks measure what they add."""

    def __post_init__(self) -> None:
        if (self.budget is None) == (self.chi is None and self.tol is None):
            raise InputError(
                f"Give either a {option('budget')}, or {option('chi')} (the largest bond) or "
                f"{option('tol')} (the error)."
            )
        if self.chi is not None:
            require_positive_integers(option("chi"), self.chi)
        require_tolerance(self.tol)
        if self.method not in ("als", "svd"):
            raise InputError(f'{option("method")} is "als" or "svd", not {self.method!r}.')

    def weights(self, model: nn.Module) -> dict[Weight, str | None]:
        """Those that it concerns, each with the reason why it must stay, if it must.

        Without `targets`, only a budget takes embeddings and the heads that are tied to them.
        """
        found = find_weights(model)
        if self.targets is None and self.budget is None:
            found = [weight for weight in found if weight.linears]
        names = set(matching_names([name for w in found for name in w.names], self.targets))
        chosen = {}
        places = {name: place for place, name in enumerate(linear_layers(model))}
        for weight in sorted(found, key=lambda w: min(places.get(n, inf) for n in w.names)):
            if names.intersection(weight.names):
                weight.require_values()
                chosen[weight] = weight.skip_reason or self._untargeted_table(weight)
        return chosen

    def require_possible(self, model: nn.Module) -> None:
        """Refuse a pattern that matches nothing or a budget that is too small, before any work."""
        weights = self.weights(model)
        if self.budget is None:
            return
        free = [weight for weight, skip_reason in weights.items() if not skip_reason]
        stuck = max(weights.keys() - free, key=lambda weight: weight.parameters, default=None)
        blocked = "" if stuck is None else f", such as {stuck.name} ({weights[stuck]})"
        calibration = Calibration(model, None, tables=_tables(model, free))
        Spending(free, calibration, 0, self.mpos).allowance(model, self.budget, blocked)

    def _untargeted_table(self, weight: Weight) -> str | None:
        if not weight.embeddings or self.budget is not None or self.targets is not None:
            return None
        table = next(name for name, user in weight.users.items() if user in weight.embeddings)
        return f"tied to {table}"


def shrink(
    model: Model,
    goal: CompressionConfig,
    batches: Sequence[Batch] | None,
    logits: bool | None = None,
) -> Model:
    """Fit every weight, and only then change `model`. It gains a `compression_report`."""
    weights = goal.weights(model)
    free = [weight for weight, skip_reason in weights.items() if not skip_reason]
    sweeps = FINAL_SWEEPS if goal.method == "als" else 0
    with fast_products(), in_own_dtype(next(iter(weights)).device), subnormals_flushed():
        if goal.budget is None:
            plans = {weight: Plan(weight.layout, goal.chi, goal.tol) for weight in free}
            fits = fit_as_planned(plans, Calibration(model, batches, logits=logits), sweeps)
        else:
            calibration = Calibration(model, batches, True, _tables(model, free), logits)
            spending = Spending(free, calibration, sweeps, goal.mpos)
            fits = spending.spend(spending.allowance(model, goal.budget))
    fits = {
        weight: fits.get(weight, Fit(note=skip_reason)) for weight, skip_reason in weights.items()
    }
    model = carry_out(model, fits)
    report = report_on(model, fits) + (untouched(model) if goal.targets is None else [])
    model.compression_report = report  # type: ignore[assignment]
    return model


def _tables(model: nn.Module, weights: Sequence[Weight]) -> set[Weight]:
    """The embeddings, and a large head even if it is not tied."""
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return {w for w in weights if w.embeddings or (head in w.layers and w.shape[0] > LARGEST_UNCUT)}
