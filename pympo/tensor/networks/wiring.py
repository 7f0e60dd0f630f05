"""A network with a size for every index: its contraction, and the scale of its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any, Self

import opt_einsum
import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.errors import InputError, option
from pympo.tensor.layout import balanced_modes, require_positive_integers
from pympo.tensor.networks.description import STACK, Network

_FURTHER_GAINS = 0.3  # the std of a gain's slices beyond the first of each bond


@dataclass(frozen=True)
class Wiring:
    network: Network
    sizes: dict[str, int]
    shape: tuple[int, int, int, int]
    """(blocks, roles, rows, columns). Modes that multiply to more are cut off."""

    @classmethod
    def of(cls, network: Network, shape: tuple[int, int, int, int], chi: int | None) -> Self:
        """Balanced modes, and each bond cut to the largest rank that it can have."""
        if network.has_chi and chi is None:
            raise InputError(f"The {network.name} network needs a bond size; give {option('chi')}.")
        if chi is not None:
            require_positive_integers("chi", chi)
            if not network.has_chi:
                raise InputError(
                    f"The {network.name} network has no bond to size; leave {option('chi')} out."
                )
        rows, columns = network.rows.split(), network.columns.split()
        modes = *balanced_modes(shape[2], len(rows)), *balanced_modes(shape[3], len(columns))[::-1]
        sizes = dict(zip(network.open_indices, (*shape[:2], *modes), strict=True))
        sizes |= {bond: network.bonds.get(bond, int(chi or 1)) for bond in network.bond_indices}
        edges = [bond for bond in network.bond_indices if len(network.nodes_with(bond)) == 2]
        for bond in edges * len(edges):  # a cut can shrink the next bond in turn
            for end in network.nodes_with(bond):
                rank = prod(sizes[index] for index in network.indices[end] if index != bond)
                sizes[bond] = min(sizes[bond], rank)
        return cls(network, sizes, shape)

    def require_sizes(self) -> None:
        """Validate a wiring that was read from a file."""
        network, sizes = self.network, self.sizes
        is_whole = sizes.keys() == {*network.open_indices, *network.bond_indices}
        if not is_whole or min(*sizes.values(), *self.shape) < 1:
            raise ValueError("an index has no size")
        (rows, columns), (*stack, shown_rows, shown_columns) = self._padded, self.shape
        if [sizes[i] for i in STACK] != stack or rows < shown_rows or columns < shown_columns:
            raise ValueError(f"its indices do not make the shape {self.shape}")

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each node."""
        return [tuple(self.sizes[index] for index in node) for node in self.network.indices]

    @property
    def parameters(self) -> int:
        return sum(map(prod, self.shapes))

    @property
    def output(self) -> list[str]:
        """The open indices that are on a node. Along the others the stack repeats."""
        return [index for index in self.network.open_indices if self.network.nodes_with(index)]

    def contract(self, nodes: Sequence[Tensor], **parts: range) -> Tensor:
        """W (blocks, roles, rows, columns), or only the `block` and `role` ranges of it."""
        network = self.network
        nodes = [_narrowed(*each, parts) for each in zip(nodes, network.indices, strict=True)]
        counts = [len(parts.get(index, range(self.sizes[index]))) for index in STACK]
        distinct = [n if network.nodes_with(i) else 1 for i, n in zip(STACK, counts, strict=True)]
        W = einsum(nodes, network.indices, self.output).reshape(*distinct, *self._padded)
        return W[..., : self.shape[2], : self.shape[3]].expand(*counts, -1, -1)

    def cut(self, side: int) -> list[str]:
        """The bonds between `network.end(side)` and the other nodes."""
        network, end = self.network, set(self.network.end(side))
        joined = ((bond, set(network.nodes_with(bond))) for bond in network.bond_indices)
        return [bond for bond, nodes in joined if nodes & end and nodes - end]

    def split(self, nodes: Sequence[Tensor], side: int, **parts: range) -> tuple[Tensor, Tensor]:
        """The tiles of one `block` as end · rest[role], or as its transpose for side 1.

        `end` is (that side, r) and `rest` is (roles, r, the other side). The cut has the size r.
        """
        network, cut, end = self.network, self.cut(side), self.network.end(side)
        own, other = (network.rows, network.columns)[side], (network.columns, network.rows)[side]
        nodes = [_narrowed(*each, parts) for each in zip(nodes, network.indices, strict=True)]
        role = ["role"] if network.nodes_with("role") else []
        rest = [number for number in range(len(nodes)) if number not in end]
        tall, wide = (
            einsum([nodes[k] for k in group], [network.indices[k] for k in group], output)
            for group, output in ((end, own.split() + cut), (rest, role + cut + other.split()))
        )
        tall = tall.reshape(self._padded[side], -1)
        wide = wide.reshape(-1, tall.shape[1], self._padded[1 - side])
        wide = wide.expand(len(parts["role"]), -1, -1)
        return tall[: self.shape[2 + side]], wide[..., : self.shape[3 - side]]

    def unfold(self, W: Tensor) -> Tensor:
        """W with an axis for each of `output`: padded, and averaged where the stack repeats."""
        rows, columns = self._padded
        W = F.pad(W, (0, columns - self.shape[3], 0, rows - self.shape[2]))
        for axis, index in enumerate(STACK):
            W = W if self.network.nodes_with(index) else W.mean(axis, keepdim=True)
        return W.reshape([self.sizes[index] for index in self.output])

    def draw(self, generator: torch.Generator | None = None) -> list[Tensor]:
        """Standard normal nodes in float64 on the CPU, and gains that change almost nothing."""
        network, nodes = self.network, []
        for shape, indices, is_gain in zip(
            self.shapes, network.indices, network.is_gain, strict=True
        ):
            node = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
            if is_gain:
                first = tuple(0 if i in network.bond_indices else slice(None) for i in indices)
                node.mul_(_FURTHER_GAINS)[first] = 1
            nodes.append(node)
        return nodes

    def balance(self, nodes: Sequence[Tensor], size: float) -> tuple[list[Tensor], float]:
        """Rescaled nodes, and the factor by which their contraction has shrunk.

        Adam and Muon move every entry by about the learning rate. A node with the RMS `size` of the
        weights therefore changes at the relative pace of a dense layer, however deep the network,
        and one with size / rate at `rate` times that pace. A gain's size is 1.
        """
        network = self.network
        factors = [
            (rms(node) or 1.0) * network.rates.get(name, 1.0) / (1.0 if is_gain else size)
            for node, name, is_gain in zip(nodes, network.nodes, network.is_gain, strict=True)
        ]
        return [node / factor for node, factor in zip(nodes, factors, strict=True)], prod(factors)

    @property
    def _padded(self) -> list[int]:
        sides = self.network.rows, self.network.columns
        return [prod([self.sizes[index] for index in side.split()]) for side in sides]


def rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def einsum(
    operands: Sequence[Tensor], indices: Sequence[Sequence[str]], output: Sequence[str]
) -> Tensor:
    """By named indices, in the order that opt_einsum finds cheapest for these shapes."""
    if torch.compiler.is_compiling():  # it cannot follow opt_einsum, which torch.einsum asks too
        return torch.einsum(_equation(indices, output), *operands)
    shapes = tuple(tuple(operand.shape) for operand in operands)
    expression = _expression(tuple(map(tuple, indices)), tuple(output), shapes)
    return expression(*operands, backend="torch")


@lru_cache(1024)
def _expression(indices: tuple[tuple[str, ...], ...], output: tuple[str, ...], shapes: Any) -> Any:
    return opt_einsum.contract_expression(_equation(indices, output), *shapes)


def _equation(indices: Sequence[Sequence[str]], output: Sequence[str]) -> str:
    names = dict.fromkeys(index for each in indices for index in each)
    letters = {name: opt_einsum.get_symbol(number) for number, name in enumerate(names)}
    *inputs, result = ("".join(letters[index] for index in each) for each in (*indices, output))
    return f"{','.join(inputs)}->{result}"


def _narrowed(node: Tensor, indices: list[str], parts: dict[str, range]) -> Tensor:
    for axis, index in enumerate(indices):
        if index in parts:
            node = node.narrow(axis, parts[index].start, len(parts[index]))
    return node
