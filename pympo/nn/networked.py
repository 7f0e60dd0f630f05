"""Putting a tensor network into a model with repeated blocks."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.checks import copy_model, require_loaded
from pympo.nn.formats.network_slice import NetworkSlice, Place, Stack, slices_by_stack
from pympo.nn.weights import Model, Weight, find_weights, matching_weights, replace
from pympo.system.devices import in_float64
from pympo.tensor.networks import fitting
from pympo.tensor.networks.description import Network, network_of
from pympo.tensor.networks.wiring import Wiring, rms


class StackPlan(NamedTuple):
    wiring: Wiring
    places: dict[Weight, Place]


def to_network(
    model: Model,
    network: str | Network = "shared",
    chi: int | None = None,
    *,
    fit: bool = True,
    targets: str | Sequence[str] | None = None,
    inplace: bool = False,
) -> Model:
    """The model with the linear layers of its repeated blocks given by a tensor network.

    Args:
        model: Any module whose blocks are numbered, as in an `nn.ModuleList`.
        network: "shared", "chain", "tree", "repeated" or a `Network`.
        chi: The size of its bonds, if it has any without one.
        fit: Approximate the present weights. False draws new ones of the same scale, to train.
        targets: Globs for the layers' dotted names, as in `compress`.
        inplace: Change `model` itself, and not a copy.

    Returns:
        The model, whose chosen layers share the network's nodes as their parameters.

    Example:
        >>> import pympo, torch
        >>> model = torch.nn.Sequential(*(torch.nn.Linear(64, 64, bias=False) for _ in range(8)))
        >>> small = pympo.to_network(model, "chain", chi=2, fit=False)
        >>> sum(node.numel() for node in small.parameters())  # 8 mixtures of 2 matrices
        8208
    """
    require_loaded(model)
    model = model if inplace else copy_model(model)
    changes: dict[Weight, NetworkSlice] = {}
    for plan in plan_network(model, network_of(network), chi, targets):
        changes |= _slices(plan, fit)
    vars(model).pop("compression_report", None)
    return replace(model, changes)


def network_in(model: nn.Module) -> Network | None:
    return next((stack.wiring.network for stack in slices_by_stack(model)), None)


def describe_networks(model: nn.Module) -> list[dict[str, Any]]:
    """For each stack, its network's name, the layers that it gives, and its nodes' index sizes."""
    names = {part: w.name for w in find_weights(model) if w.form for part in w.form.modules()}
    described = []
    for stack, slices in slices_by_stack(model).items():
        network, sizes = stack.wiring.network, stack.wiring.sizes
        nodes = {n: {i: sizes[i] for i in own.split()} for n, own in network.nodes.items()}
        layers = [names[part] for part in slices]
        described.append({"name": network.name, "layers": layers, "nodes": nodes})
    return described


def plan_network(
    model: nn.Module, network: Network, chi: int | None, targets: str | Sequence[str] | None = None
) -> list[StackPlan]:
    weights = [weight for weight in find_weights(model) if weight.linears]
    free = [w for w in matching_weights(weights, targets) if not (w.skip_reason or w.embeddings)]
    if network_in(model) and not _grouped(free, network):
        raise InputError("The model already has a network; call pympo.decompress first.")
    return plan_stacks(free, network, chi)


def plan_stacks(weights: list[Weight], network: Network, chi: int | None) -> list[StackPlan]:
    families = _grouped(weights, network)
    if not families:
        raise InputError(
            f"The {network.name} network needs plain linear layers that repeat in two or more "
            "numbered blocks; give the model more blocks, or use MPO layers."
        )
    return [_plan(family, network, chi) for family in families]


def _grouped(weights: list[Weight], network: Network) -> list[list[list[Weight]]]:
    """By stack, role and block. A network with blocks leaves out the weights that do not repeat."""
    if not network.stack:
        return [[[weight]] for weight in weights]
    families = _families(weights)
    return families if network.is_tiled else [[role] for family in families for role in family]


def _families(weights: list[Weight]) -> list[list[list[Weight]]]:
    """[family][role][block]. An encoder and a decoder are two families.

    A weight's block is the first number in its name over which weights of its shape repeat.
    """
    alike: dict[tuple[object, ...], dict[str, Weight]] = defaultdict(dict)
    for weight in weights:
        parts = tuple(weight.name.split("."))
        for k in (k for k, part in enumerate(parts) if part.isdecimal()):
            alike[parts[:k], parts[k + 1 :], weight.shape][parts[k]] = weight
    families, placed = defaultdict(list), set[Weight]()
    for (prefix, *_), role in sorted(alike.items(), key=lambda item: len(item[0][0])):  # type: ignore[arg-type]
        if len(role) > 1 and placed.isdisjoint(role.values()):
            families[prefix, *role].append(list(role.values()))
            placed.update(role.values())
    return list(families.values())


def _plan(family: list[list[Weight]], network: Network, chi: int | None) -> StackPlan:
    """The side of a square tile is the commonest of the weights' sides: the model's width."""
    tile = family[0][0].shape
    if network.is_tiled:
        sides = Counter(sorted(side for role in family for side in role[0].shape))
        tile = (sides.most_common(1)[0][0],) * 2
    places: dict[Weight, Place] = {}
    roles = 0
    for role in family:
        places |= {weight: Place(block, roles, *weight.shape) for block, weight in enumerate(role)}
        roles = places[role[0]].roles(tile).stop
    return StackPlan(Wiring.of(network, (len(family[0]), roles, *tile), chi), places)


def _slices(plan: StackPlan, fit: bool) -> dict[Weight, NetworkSlice]:
    """The network works on weights of RMS 1, and each layer's scale restores its own."""
    wiring, places = plan
    first = next(iter(places))
    for weight in places:
        weight.require_values()
        for trait in ("dtype", "device", "requires_grad"):
            if getattr(weight, trait) != getattr(first, trait):
                raise InputError(
                    f"{first.name} and {weight.name} would share nodes, but differ in {trait}; "
                    "make them agree, or leave one out of the targets."
                )
    sizes = {weight: rms(weight.matrix()) or weight.shape[1] ** -0.5 for weight in places}
    nodes = fitting.fit(wiring, _stacked(plan, sizes)) if fit else wiring.draw()
    nodes, factor = wiring.balance(nodes, median(sizes.values()))
    stack = Stack(wiring, nodes)
    slices = {w: NetworkSlice(stack, place, nodes[0].new_ones(())) for w, place in places.items()}
    with torch.no_grad():
        for weight, part in slices.items():
            part.scale *= sizes[weight] * (factor if fit else 1 / rms(part.matrix()))
    return slices


def _stacked(plan: StackPlan, sizes: dict[Weight, float]) -> Tensor:
    shape = plan.wiring.shape
    in_order = sorted(plan.places.items(), key=lambda item: item[1])
    tiles = [place.cut(in_float64(w.matrix()) / sizes[w], shape[2:]) for w, place in in_order]
    return torch.cat(tiles).view(shape)
