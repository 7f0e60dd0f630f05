"""The graph of a tensor network, without sizes, and the built-in networks."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from pympo.errors import InputError, option

STACK = "block", "role"


@dataclass(frozen=True)
class Network:
    """A tensor network that gives one weight, or a whole stack of weights.

    Lists of names are separated by spaces. An index that is no row, column, block or role is a
    bond, and is summed over.

    Args:
        nodes: The indices of each node. Muon sees a node as matrices over its last two.
        rows, columns: The open indices. Several of them split a side into balanced modes.
        stack: "" gives each weight its own network, and "block" each role one for all blocks.
            "block role" cuts all the weights into square tiles, and gives them one network.
            Along an index that no node has, the weights repeat.
        bonds: Their sizes. A bond that is not listed has the size χ.
        gains: The nodes that start at one and learn as a norm's gain does, without decay.
        rates: For each node, how fast it moves relative to its size, where not 1.
        name: What reports and messages call it.

    Attributes:
        indices: The list of each node's indices.
        bond_indices: The indices that are summed over. The arguments are attributes too.

    Example:
        >>> import pympo, torch
        >>> ring = pympo.Network({"a": "o1 i1 x y", "b": "o2 i2 y z", "c": "o3 i3 z x"},
        ...                      rows="o1 o2 o3", columns="i1 i2 i3")
        >>> layer = pympo.to_network(torch.nn.Linear(64, 64), ring, chi=3, fit=False)
        >>> layer.weight.shape, sum(node.numel() for node in layer.parameters()) - 64
        (torch.Size([64, 64]), 432)
    """

    nodes: dict[str, str]
    rows: str = "row"
    columns: str = "column"
    stack: str = ""
    bonds: dict[str, int] = field(default_factory=dict)
    gains: str = ""
    rates: dict[str, float] = field(default_factory=dict)
    name: str = "custom"

    def __post_init__(self) -> None:
        if problem := self._wrong_type() or self._wrong_wiring():
            raise InputError(f"This is no network: {problem}.")

    def __hash__(self) -> int:
        return hash(tuple(self.nodes.items()))

    @property
    def indices(self) -> list[list[str]]:
        """The indices of each node."""
        return [indices.split() for indices in self.nodes.values()]

    @property
    def open_indices(self) -> list[str]:
        return [*STACK, *self.rows.split(), *self.columns.split()]

    @property
    def bond_indices(self) -> list[str]:
        every = dict.fromkeys(index for node in self.indices for index in node)
        return [index for index in every if index not in self.open_indices]

    @property
    def is_gain(self) -> list[bool]:
        return [name in self.gains.split() for name in self.nodes]

    @property
    def has_chi(self) -> bool:
        return any(bond not in self.bonds for bond in self.bond_indices)

    @property
    def is_tiled(self) -> bool:
        return "role" in self.stack

    def nodes_with(self, index: str) -> list[int]:
        return [number for number, node in enumerate(self.indices) if index in node]

    def end(self, side: int) -> list[int]:
        """The nodes of the rows (side 0) or columns (1), if only bonds join them to the rest.

        Each tile is then of low rank, with one factor that all the tiles of a block share.
        Otherwise the list is empty.
        """
        own, other = (self.rows, self.columns)[side], (self.columns, self.rows)[side]
        nodes = sorted({node for index in own.split() for node in self.nodes_with(index)})
        others = {node for index in ("role", *other.split()) for node in self.nodes_with(index)}
        return nodes if others.isdisjoint(nodes) else []

    def _wrong_type(self) -> str | None:
        if not all(isinstance(each, dict) for each in (self.nodes, self.bonds, self.rates)):
            return "give nodes, bonds and rates as dictionaries"
        lists = [*self.nodes, *self.nodes.values(), self.rows, self.columns, self.name]
        if not all(isinstance(each, str) for each in (*lists, self.stack, self.gains)):
            return 'give each list of names as one string, such as "block row"'
        if not all(
            each.split() and all(map(str.isidentifier, each.split())) for each in lists[:-1]
        ):
            return "name the nodes and indices with letters, digits and _, and separate by spaces"
        if not all(type(size) is int and size > 0 for size in self.bonds.values()):
            return "give each bond a whole size from 1 up"
        if not all(isinstance(r, int | float) and 0 < r < inf for r in self.rates.values()):
            return "give each rate as a positive int or float"
        return None

    def _wrong_wiring(self) -> str | None:
        if self.stack not in ("", "block", "block role"):
            return f'stack is "", "block" or "block role", not {self.stack!r}'
        for names in (self.open_indices, *self.indices):
            if twice := [index for index in names if names.count(index) > 1]:
                return f"{twice[0]!r} stands twice on one node, or for two open indices; rename one"
        for index in self.open_indices:
            if index in STACK and self.nodes_with(index) and index not in self.stack:
                return f"a node has the index {index!r}; name it in stack too"
            if index not in STACK and not self.nodes_with(index):
                return f"no node has the index {index!r}; name the nodes' own in rows and columns"
        for bond in self.bond_indices:
            if len(self.nodes_with(bond)) < 2:
                return f"{bond!r} is on one node only; make it a row or column, or join another"
        if unknown := self.bonds.keys() - self.bond_indices:
            return f"{min(map(repr, unknown))} is no bond; leave it out of bonds"
        if unknown := {*self.gains.split(), *self.rates} - self.nodes.keys():
            return f"{min(map(repr, unknown))} is no node; leave it out of gains and rates"
        return "every node is a gain; leave one out of gains" if all(self.is_gain) else None


_NAMED = (
    Network(
        {"matrix": "row column", "left": "block row", "right": "block column"},
        stack="block",
        gains="left right",
        name="shared",
    ),
    Network({"mixture": "block role m", "basis": "m row column"}, stack="block role", name="chain"),
    Network(
        {"root": "block role t", "fork": "t x y", "coarse": "o1 i1 x", "fine": "o2 i2 y"},
        rows="o1 o2",
        columns="i1 i2",
        stack="block role",
        name="tree",
    ),
    Network({"matrix": "row column"}, stack="block", name="repeated"),
)
NETWORKS = {network.name: network for network in _NAMED}


class AdapterKind(NamedTuple):
    network: Network | None
    """None stands for an MPO on each layer."""
    chi: int
    """The default bond size."""


_SHARED_TRAIN = Network(
    {"left": "row a", "core": "block role a b", "right": "b column"},
    stack="block role",
    name="shared",
)
ADAPTERS = {"mpo": AdapterKind(None, 2), "shared": AdapterKind(_SHARED_TRAIN, 8)}


def network_of(network: str | Network) -> Network:
    if isinstance(network, Network):
        return network
    if not isinstance(network, str) or network not in NETWORKS:
        raise InputError(
            f"{option('network')} is {', '.join(NETWORKS)} or a pympo.Network, not {network!r:.60}."
        )
    return NETWORKS[network]
