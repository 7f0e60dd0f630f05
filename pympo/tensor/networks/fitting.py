"""The nodes whose contraction is closest to given weights."""

from math import inf, prod

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.tensor.networks.tree import is_tree, split_leaves
from pympo.tensor.networks.wiring import Wiring, einsum

_MAX_SWEEPS = 50
_MIN_IMPROVEMENT = 1e-4  # of ‖W‖², in one sweep
_LARGEST_SYSTEM = 2**27  # entries of one node's normal equations
_DAMPING = 1e-9


def fit(wiring: Wiring, W: Tensor) -> list[Tensor]:
    """Minimise ‖W − Ŵ‖_F: for a tree by its SVD, and otherwise by alternating least squares.

    Where modes multiply to more than a side, W is padded with zeros, and those are fitted too.
    """
    network = wiring.network
    if is_tree(network) and W.any():
        return split_leaves(wiring, W)[0]
    nodes = [node.to(W.device) for node in wiring.draw(torch.Generator().manual_seed(0))]
    if not W.any():  # with more than one node at zero, none would ever get a gradient
        nodes[network.is_gain.index(False)].zero_()
        return nodes
    target, before = wiring.unfold(W), inf
    for _ in range(_MAX_SWEEPS):
        for number in sorted(range(len(nodes)), key=network.is_gain.__getitem__):
            nodes[number] = _best_node(wiring, nodes, number, target)
        error = float((target - einsum(nodes, network.indices, wiring.output)).square().sum())
        if before - error <= _MIN_IMPROVEMENT * target.square().sum():
            break
        before = error
    return nodes


def _best_node(wiring: Wiring, nodes: list[Tensor], number: int, target: Tensor) -> Tensor:
    """Ŵ = Σ_b E[…, b] X[…, b] is linear in one node X, so X solves EᵀE X = Eᵀ W.

    The open indices that X has in common with other nodes make separate systems, and its private
    ones their right-hand sides. EᵀE is the other nodes contracted with a copy of themselves.
    """
    network = wiring.network
    own = network.indices[number]
    bonds = [index for index in own if index in network.bond_indices]
    private = [index for index in own if len(network.nodes_with(index)) == 1]
    common = [index for index in own if index not in bonds + private]
    systems, unknowns, sides = (
        prod(wiring.sizes[index] for index in each) for each in (common, bonds, private)
    )
    if systems * unknowns**2 > _LARGEST_SYSTEM:
        raise InputError(
            f"The bonds of the node {list(network.nodes)[number]!r} are too large to fit it; "
            "choose smaller ones, or train it from scratch."
        )

    def primed(names: list[str]) -> list[str]:
        return [f"{index}'" if index in network.bond_indices else index for index in names]

    others = nodes[:number] + nodes[number + 1 :]
    theirs = network.indices[:number] + network.indices[number + 1 :]
    order = common + bonds + private
    gram = einsum(others * 2, theirs + list(map(primed, theirs)), common + bonds + primed(bonds))
    gram = gram.reshape(systems, unknowns, unknowns)
    right = einsum([target, *others], [wiring.output, *theirs], order)
    damping = _DAMPING * (float(gram.diagonal(dim1=1, dim2=2).mean()) or 1.0)
    right = right + damping * einsum([nodes[number]], [own], order)  # what is free stays as it is
    identity = torch.eye(unknowns, dtype=gram.dtype, device=gram.device)
    best = torch.linalg.solve(gram + damping * identity, right.reshape(systems, unknowns, sides))
    return einsum([best.reshape(right.shape)], [order], own)
