"""A multiple-choice knapsack: one candidate for each block, within a total cost."""

import heapq
from collections.abc import Sequence
from typing import Protocol, TypeVar


class Option(Protocol):
    @property
    def cost(self) -> int: ...

    @property
    def loss_increase(self) -> float: ...


Chosen = TypeVar("Chosen", bound=Option)


def allocate(options: Sequence[Sequence[Chosen]], allowance: float) -> list[Chosen]:
    """One of each list of options, with a small loss increase in all and a cost within `allowance`.

    It starts from the cheapest, and keeps taking the upgrade that fits and removes the most loss
    for its cost. That walks each list's convex hull, and is optimal but for the last upgrades.
    """
    chosen = [min(each, key=lambda option: (option.cost, option.loss_increase)) for each in options]
    spare = allowance - sum(option.cost for option in chosen)
    offers: list[tuple[float, int, int]] = []  # (change of loss per unit of cost, block, option)

    def offer(block: int) -> None:
        now = chosen[block]
        upgrades = [
            (change / extra, block, index)
            for index, option in enumerate(options[block])
            if 0 < (extra := option.cost - now.cost) <= spare
            and (change := option.loss_increase - now.loss_increase) < 0
        ]
        if upgrades:
            heapq.heappush(offers, min(upgrades))

    for block in range(len(options)):
        offer(block)
    while offers:
        _, block, index = heapq.heappop(offers)
        if (extra := options[block][index].cost - chosen[block].cost) <= spare:
            chosen[block], spare = options[block][index], spare - extra
        offer(block)
    return chosen
