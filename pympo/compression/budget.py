"""Spending a number of parameters where they lower the loss most."""

import heapq
from collections.abc import Sequence
from math import floor
from numbers import Integral

from pympo.compression.candidates import Candidate
from pympo.errors import InputError


def budget_in_parameters(budget: float, model_size: int) -> int:
    """A whole number is a count, and a float up to 1 is a fraction of the model."""
    if not isinstance(budget, Integral) and 0 < budget <= 1:
        return floor(float(budget) * model_size)
    if not (budget >= 1 and float(budget).is_integer()):
        raise InputError(
            f"A budget is a number of parameters or a fraction of the model, not {budget!r}."
        )
    return int(budget)


def require_reachable(budget: int, smallest: int, explanation: str = "") -> None:
    if budget < smallest:
        raise InputError(
            f"A budget of {budget:,} parameters is impossible{explanation}; "
            f"the smallest possible is {smallest}."
        )


def allocate(options: Sequence[Sequence[Candidate]], parameters: int) -> list[Candidate]:
    """One candidate of each layer, with little harm in all and no more than `parameters`.

    From the smallest, it keeps taking the upgrade that fits and removes most harm per parameter.
    That walks each layer's convex hull, and is optimal but for the last upgrades.
    """
    chosen = [min(each, key=lambda c: (c.parameters, c.harm)) for each in options]
    spare = parameters - sum(candidate.parameters for candidate in chosen)
    offers: list[tuple[float, int, int]] = []  # (change of harm per parameter, layer, option)

    def offer(layer: int) -> None:
        now = chosen[layer]
        upgrades = [
            ((option.harm - now.harm) / extra, layer, index)
            for index, option in enumerate(options[layer])
            if 0 < (extra := option.parameters - now.parameters) <= spare and option.harm < now.harm
        ]
        if upgrades:
            heapq.heappush(offers, min(upgrades))

    for layer in range(len(options)):
        offer(layer)
    while offers:
        _, layer, index = heapq.heappop(offers)
        if (extra := options[layer][index].parameters - chosen[layer].parameters) <= spare:
            chosen[layer], spare = options[layer][index], spare - extra
        offer(layer)
    return chosen
