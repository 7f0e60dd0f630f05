"""Moving a model's parameters to the bonds where they matter, on the way to a budget."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.layers import count_parameters
from pympo.nn.linear import MPOLinear
from pympo.training.bonds import Bond, find_bonds
from pympo.training.devices import Workers
from pympo.training.optimisers import Optimiser
from pympo.training.recipes import Recipe

_PRUNED_SHARE = 0.2  # of the bonds, each of which gives up one slice in an exchange

Saliencies = dict[Bond, list[float]]


def require_reachable_budget(model: nn.Module, recipe: Recipe) -> None:
    if not recipe.budget:
        return
    if not any(isinstance(module, MPOLinear) for module in model.modules()):
        raise InputError("A dense model has no bonds to adapt; use `pympo compress` on it first.")
    if (smallest := size_at_bond_one(model)) > recipe.budget:
        raise InputError(
            f"With every bond at 1 the model has {smallest:,} parameters, over the budget of "
            f"{recipe.budget:,}; raise --budget, or start from a smaller model."
        )
    if count_parameters(model) > recipe.budget and not recipe.bond_rounds():
        raise InputError("One step is too few to prune the model to its budget; raise --steps.")


def size_at_bond_one(model: nn.Module) -> int:
    cores = [c for layer in model.modules() if isinstance(layer, MPOLinear) for c in layer.cores]
    return count_parameters(model) - sum(c.numel() - c.shape[1] * c.shape[2] for c in cores)


def adapt_bonds(
    model: nn.Module,
    optimiser: Optimiser,
    budget: int,
    rounds_left: int,
    windows: Tensor,
    workers: Workers,
    seed: int,
) -> None:
    """One round, judged on these windows. `rounds_left` counts this one too.

    A model over its budget is pruned, so that the excess falls with the square of the rounds left.
    One within it exchanges slices between its bonds.
    """
    bonds = find_bonds(model, optimiser)
    for bond in bonds:
        bond.sort()
    saliencies = _saliencies(model, bonds, windows, workers)
    excess = count_parameters(model) - budget
    if excess > 0:
        _prune(saliencies, excess - int(excess * (1 - 1 / max(1, rounds_left)) ** 2))
    else:
        _exchange(model, saliencies, budget, torch.Generator().manual_seed(seed))


def _saliencies(
    model: nn.Module, bonds: list[Bond], windows: Tensor, workers: Workers
) -> Saliencies:
    """Σ (∂loss/∂gate)² over batches, for a gate on each slice (Molchanov et al. 2019)."""
    cores = [bond.right for bond in bonds]
    sums = [core.new_zeros(len(core)) for core in cores]
    for batch in windows.split(2)[workers.rank :: workers.count]:
        batch = batch.to(cores[0].device, torch.int64)
        loss = F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())
        for total, core, gradient in zip(
            sums, cores, torch.autograd.grad(loss, cores), strict=True
        ):
            total += (gradient * core.detach()).flatten(1).sum(1).square()
    return {b: workers.add_up(total).tolist() for b, total in zip(bonds, sums, strict=True)}


def _worth(bond: Bond, saliencies: Saliencies) -> float:
    """How much a slice of the bond's weakest quarter matters to the loss, per parameter."""
    weakest = saliencies[bond][: bond.size][-max(1, bond.size // 4) :]
    return sum(weakest) / len(weakest) / bond.slice_parameters


def _prune(saliencies: Saliencies, parameters: int) -> None:
    """Drop the slices of least worth, one at a time, until so many parameters are gone."""
    while parameters > 0:
        bond = min((b for b in saliencies if b.size > 1), key=lambda b: _worth(b, saliencies))
        parameters -= bond.slice_parameters
        bond.prune()


def _exchange(
    model: nn.Module, saliencies: Saliencies, budget: int, generator: torch.Generator
) -> None:
    """The bonds of least worth lose a slice, and the others grow while the budget lasts."""
    ranking = sorted(saliencies, key=lambda bond: _worth(bond, saliencies), reverse=True)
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
