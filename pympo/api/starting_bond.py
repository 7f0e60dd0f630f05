"""How far above its budget a model starts to heal.

Cut to a small budget at once, a model loses most of what it knew, and the cut is chosen for weights
that healing then changes. It ends better if it starts larger and is pruned as it heals.
"""

from dataclasses import replace
from itertools import takewhile

from torch import nn

from pympo.compression.budget import budget_in_parameters
from pympo.compression.config import CompressionConfig
from pympo.nn.discovery import count_parameters
from pympo.nn.networked import network_in
from pympo.system.progress import remark
from pympo.tensor.layout import largest_chi, size_at

_LEAST, _MOST = 1.5, 2.5  # times the budget
_FEWEST_STEPS = 20  # one for each twentieth of the run, after which bonds adapt


def above_budget(
    model: nn.Module, config: CompressionConfig, steps: int
) -> tuple[CompressionConfig, int]:
    """How far to compress first, and the budget to prune to while healing, or 0."""
    if config.budget is None or network_in(model):  # whose bonds do not adapt
        return config, 0
    parameters = budget_in_parameters(config.budget, count_parameters(model))
    uniform = replace(config, chi=1, budget=None, bits=None, defer_rounding=False)
    if (chi := starting_chi(model, parameters, uniform, steps)) is None:
        return config, 0
    remark(f"Healing starts at χ = {chi}, and prunes the bonds to {parameters:,} parameters.")
    return replace(uniform, chi=chi), parameters


def starting_chi(
    model: nn.Module, budget: int, uniform: CompressionConfig, steps: int
) -> int | None:
    """The uniform bond to start from, or None where the budget is best spent at once.

    A layer that would not shrink stays as it is, so a larger bond leaves less to prune. At least
    half of the budget must stay free to move.
    """
    weights = uniform.weights(model)
    stated = uniform.layouts(weights)
    layers = [(stated.get(w, w.layout), w.parameters) for w in weights if not weights[w]]
    others = count_parameters(model) - sum(now for _, now in layers)

    def size(chi: int, pruned_to: int) -> int:
        return others + sum(
            size_at([layout], pruned_to) if size_at([layout], chi) < now else now
            for layout, now in layers
        )

    def fits(chi: int) -> bool:
        return size(chi, chi) <= _MOST * budget and size(chi, 1) <= budget / 2

    largest = largest_chi([layout for layout, _ in layers], count_parameters(model))
    chi = max(takewhile(fits, range(1, largest + 1)), default=0)
    return chi if chi and size(chi, chi) >= _LEAST * budget and steps >= _FEWEST_STEPS else None
