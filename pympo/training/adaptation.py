"""Moving a model's parameters to the bonds where they matter, on the way to a budget.

A round:

1. Each bond is rotated so that its slices fall in weight.
2. Its weakest eighth is left out for a moment, and scored by how far the predictions on up to 2,048
   tokens move: the KL divergence per parameter. That takes a forward pass for each bond.
3. Over the budget, the slices that score lowest go.
4. Within it, the fifth of the bonds that score lowest lose a slice, and the others grow, best
   first, while the budget lasts. A new slice is zero on one side, so the function stays the same.
"""

from math import ceil, inf

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.nn.checks import copy_model
from pympo.nn.conversion import free_gauge, is_constrained
from pympo.nn.discovery import count_parameters
from pympo.nn.networked import network_in
from pympo.nn.weights import find_weights
from pympo.training.bond_scoring import BondScorer
from pympo.training.bonds import Bond, find_bonds, free_bonds
from pympo.training.optimisers import Optimiser
from pympo.training.recipes import Recipe

_PRUNED_SHARE = 0.2  # of the bonds, each of which gives up one slice in an exchange


def require_reachable_budget(model: nn.Module, recipe: Recipe) -> None:
    if not recipe.budget:
        return
    model = _with_plain_cores(model)
    if network_in(model):
        raise InputError(f"A network's bonds keep their sizes; leave {option('budget')} out.")
    if all(weight.bonds is None for weight in find_weights(model)):
        raise InputError("A dense model has no bonds to adapt; compress it first.")
    if (smallest := size_at_bond_one(model)) > recipe.budget:
        raise InputError(
            f"With every bond at 1 the model has {smallest:,} parameters, over the budget of "
            f"{recipe.budget:,}; raise {option('budget')}, or start from a smaller model."
        )
    if count_parameters(model) > recipe.budget and not recipe.bond_rounds():
        raise InputError(
            f"One step is too few to prune the model to its budget; raise {option('steps')}."
        )


def size_at_bond_one(model: nn.Module) -> int:
    """The model's parameters once every bond that may change has shrunk to one slice."""
    model = _with_plain_cores(model)
    bonds = free_bonds(model)
    sizes: dict[Tensor, int] = {core: core.numel() for cores in bonds for core in cores}
    for left, right in bonds:
        sizes[left] //= len(right)
        sizes[right] //= len(right)
    return count_parameters(model) - sum(core.numel() - size for core, size in sizes.items())


def _with_plain_cores(model: nn.Module) -> nn.Module:
    """The model as a run with a budget takes it. The given one is left as it is."""
    is_gauged = any(map(is_constrained, find_weights(model)))
    return free_gauge(copy_model(model)) if is_gauged else model


def adapt_bonds(
    model: nn.Module,
    optimiser: Optimiser,
    scorer: BondScorer,
    budget: int,
    rounds_left: int,
    seed: int,
) -> None:
    """One round. `rounds_left` counts this one too.

    A model over its budget is pruned, so that the excess falls with the square of the rounds left.
    One within it exchanges slices between its bonds.
    """
    bonds = find_bonds(model, optimiser)
    for bond in bonds:
        bond.sort()
    scorer.take_reference()
    if (excess := count_parameters(model) - budget) > 0:
        _prune(bonds, scorer, excess - int(excess * (1 - 1 / max(1, rounds_left)) ** 2))
    else:
        ranking = sorted(bonds, key=lambda bond: scorer.importance(bond, _tail(bond)), reverse=True)
        _exchange(model, ranking, budget, torch.Generator().manual_seed(seed))


def _tail(bond: Bond) -> int:
    """The number of slices that are scored together: the weakest eighth."""
    return max(1, bond.size // 8)


def _prune(bonds: list[Bond], scorer: BondScorer, parameters: int) -> None:
    """Drop the tails of least importance until so many parameters are gone.

    Each cut changes the importance of the others. Only the cheapest is measured again, and it is
    cut if it is still the cheapest (Minoux's lazy greedy method).
    """
    importance = {bond: -inf for bond in bonds if bond.size > 1}
    fresh: set[Bond] = set()
    while parameters > 0:
        bond = min(importance, key=importance.__getitem__)
        slices = min(_tail(bond), ceil(parameters / bond.slice_parameters))
        if bond not in fresh:
            importance[bond] = scorer.importance(bond, slices)
            fresh.add(bond)
            continue
        parameters -= slices * bond.slice_parameters
        for _ in range(slices):
            bond.prune()
        if bond.size == 1:
            del importance[bond]
        scorer.update_baseline()
        fresh.clear()


def _exchange(
    model: nn.Module, ranking: list[Bond], budget: int, generator: torch.Generator
) -> None:
    """The last bonds of the ranking lose a slice, and the others grow while the budget lasts."""
    pruned = [bond for bond in reversed(ranking) if bond.size > 1]
    pruned = pruned[: round(_PRUNED_SHARE * len(ranking))]
    for bond in pruned:
        bond.prune()

    spare = budget - count_parameters(model)
    kept = [bond for bond in ranking if bond not in pruned]
    for queue in (kept, pruned[::-1]):  # what the others cannot use goes back
        while queue:
            bond = queue.pop(0)
            if bond.can_grow and bond.slice_parameters <= spare:
                spare -= bond.slice_parameters
                bond.grow(generator)
                queue.append(bond)
