"""Choosing the sizes of a PicoGPT with a tensor network, to fit a budget of parameters."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod

from pympo.errors import InputError, option
from pympo.nn.networked import plan_network
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.placement import skeleton
from pympo.tensor.networks.description import Network

_MATRICES_FOR_BONDS = 8  # if the budget also sets χ, leave room for this many D × D matrices


def parameters_with(network: Network, config: GPTConfig, chi: int | None) -> int:
    plans = plan_network(skeleton(config), network, chi)
    replaced = sum(prod(weight.shape) for plan in plans for weight in plan.places)
    return config.dense_parameters - replaced + sum(plan.wiring.parameters for plan in plans)


def sizes_within(
    budget: int, network: Network, stated: Mapping[str, int], chi: int | None
) -> tuple[GPTConfig, int | None]:
    """The sizes that were left open, as large as fit: the width, then χ or else the MLP's width."""
    heads, sets_chi = stated.get("heads", GPTConfig.heads), network.has_chi and chi is None

    def size(config: GPTConfig, bond: int | None = chi) -> int:
        return parameters_with(network, config, bond)

    def with_head_width(width: int) -> GPTConfig:
        return GPTConfig(**{"width": width * heads, **stated})

    def room_needed(head_width: int) -> int:
        config = with_head_width(head_width)
        if not sets_chi:
            return size(config)
        return size(config, 1) + (_MATRICES_FOR_BONDS - 1) * config.width**2

    config = with_head_width(1 if "width" in stated else _largest(room_needed, budget))
    if sets_chi:
        chi = _largest(lambda bond: size(config, bond), budget)
    elif "mlp_width" not in stated and not network.is_tiled:
        units = _largest(lambda units: size(replace(config, mlp_width=units)), budget)
        config = replace(config, mlp_width=units)
    if (smallest := size(config, chi)) > budget:
        raise InputError(
            f"With the {network.name} network, a model of width {config.width} has at least "
            f"{smallest:,} parameters; raise {option('budget')}, or choose a smaller model."
        )
    return config, chi


def _largest(size: Callable[[int], int], budget: int) -> int:
    """The largest n with size(n) ≤ budget, short of where `size` levels off. At least 1."""
    high = 1
    while size(high) <= budget and size(high) < size(2 * high):
        high *= 2
    candidates = range(1, high + 1)
    n = max(1, bisect_right(candidates, min(budget, size(high) - 1), key=size))
    return n + 1 if size(n) < size(n + 1) <= budget else n
