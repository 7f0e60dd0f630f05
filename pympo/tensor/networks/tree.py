"""The SVD of a tree network: hierarchical Tucker (Grasedyck 2010), of which TT-SVD is one case."""

from dataclasses import dataclass
from math import prod, sqrt

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import in_float64
from pympo.tensor.cores import require_real_and_finite
from pympo.tensor.networks.description import STACK, Network, network_of
from pympo.tensor.networks.wiring import Wiring, einsum
from pympo.tensor.truncation import thin_svd


@dataclass(frozen=True)
class TreeDecomposition:
    nodes: dict[str, Tensor]
    """All but the first are orthonormal, seen from their bond towards the first."""
    singular_values: dict[str, Tensor]
    """For each bond, the float64 singular values of its unfolding, before truncation."""
    error_bound: float
    """√(Σ σ²) over all that is discarded. It bounds ‖W − Ŵ‖_F in exact arithmetic."""
    approximation: Tensor
    """Ŵ, in the shape of W."""


def tree_svd(
    W: Tensor, chi: int | None = None, network: str | Network = "tree"
) -> TreeDecomposition:
    """Decompose W (…, out, in), whose leading axes are the network's stack, from the leaves in.

    With n bonds, the error is at most √n times that of the best network of these sizes.

    Args:
        W: One matrix, or a stack (blocks, out, in) or (blocks, roles, out, in), as the network has.
        chi: The size of the bonds for which the network gives none.
        network: The name of a network without loops, or such a `Network`.

    Returns:
        The `nodes` by name, their contraction as `approximation`, each bond's `singular_values`,
        and `error_bound`, which is √(Σ σ²) over the discarded ones.

    Example:
        >>> import pympo, torch
        >>> W = torch.randn(4, 12, 16, 16)  # four blocks of twelve tiles
        >>> tree = pympo.tree_svd(W, chi=8)
        >>> error = float((W - tree.approximation).norm())
        >>> tree.nodes["fork"].shape, error < 1.001 * tree.error_bound
        (torch.Size([8, 8, 8]), True)
    """
    if not isinstance(W, Tensor | np.ndarray):
        raise InputError(f"A {type(W).__name__} is no tensor; join the weights with torch.stack.")
    network, W = network_of(network), torch.as_tensor(W).detach()
    axes = [*network.stack.split(), "out", "in"]
    if W.ndim != len(axes) or not W.numel():
        raise InputError(f"The weights have shape {tuple(W.shape)}; give ({', '.join(axes)}).")
    if not is_tree(network):
        raise InputError(
            f"The {network.name} network has a loop, a loose node or an index on too many nodes, "
            "so it has no SVD; pympo.to_network fits it by least squares."
        )
    require_real_and_finite("The weight", W)
    blocks, roles = (*W.shape[:-2], 1, 1)[:2]
    wiring = Wiring.of(network, (blocks, roles, *W.shape[-2:]), chi)  # type: ignore[arg-type]
    exact = in_float64(W).reshape(wiring.shape)
    nodes, spectra = split_leaves(wiring, exact)
    mean = wiring.unfold(exact)
    repeats = prod(wiring.sizes[index] for index in STACK if index not in wiring.output)
    lost = sum(s[wiring.sizes[bond] :].square().sum() for bond, s in spectra.items())
    unequal = exact.square().sum() - repeats * mean.square().sum() if repeats > 1 else 0
    *nodes, approximation = (t.to(W.dtype).to(W.device) for t in (*nodes, wiring.contract(nodes)))
    return TreeDecomposition(
        dict(zip(network.nodes, nodes, strict=True)),
        spectra,
        sqrt(max(0, repeats * lost + unequal)),
        approximation.reshape(W.shape),
    )


def is_tree(network: Network) -> bool:
    are_edges = all(len(network.nodes_with(bond)) == 2 for bond in network.bond_indices)
    are_legs = all(len(network.nodes_with(index)) < 2 for index in network.open_indices)
    sizes = len(_from_the_root(network)), len(network.bond_indices), len(network.nodes) - 1
    return are_edges and are_legs and not network.gains and len(set(sizes)) == 1


def split_leaves(wiring: Wiring, W: Tensor) -> tuple[list[Tensor], dict[str, Tensor]]:
    """The nodes, and each bond's singular values.

    A leaf is the leading left singular vectors of the unfolding with its indices as rows. What is
    left of W is projected on them, and has the leaf's bond in place of those indices.
    """
    indices = wiring.network.indices
    rest, axes = wiring.unfold(W), wiring.output
    nodes, spectra = {}, {}
    for leaf, bond in reversed(_from_the_root(wiring.network).items()):
        own = [index for index in indices[leaf] if index != bond]
        others = [index for index in axes if index not in own]
        rest, rank = einsum([rest], [axes], own + others), wiring.sizes[bond]
        shape = rest.shape
        u, spectra[bond], vh = thin_svd(rest.reshape(prod(shape[: len(own)]), -1))
        basis = u[:, :rank].reshape(*shape[: len(own)], rank)
        nodes[leaf] = einsum([basis], [[*own, bond]], indices[leaf])
        rest = (spectra[bond][:rank, None] * vh[:rank]).reshape(rank, *shape[len(own) :])
        axes = [bond, *others]
    nodes[0] = einsum([rest], [axes], indices[0])
    return [nodes[number] for number in range(len(indices))], spectra


def _from_the_root(network: Network) -> dict[int, str]:
    """Each node that bonds connect with the first, nearest first, with its bond towards it."""
    reached, towards = [0], {}
    for node in reached:
        for bond in (index for index in network.indices[node] if index in network.bond_indices):
            for neighbour in network.nodes_with(bond):
                if neighbour not in reached:
                    reached.append(neighbour)
                    towards[neighbour] = bond
    return towards
