"""A matrix that is a part of what one tensor network gives for many layers."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from math import ceil, prod
from typing import Any, NamedTuple, Self

import msgspec
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.cache import DenseWeightCache
from pympo.nn.formats.base import Parameters, WeightFormat, damaged, parameter
from pympo.nn.formats.decoding import join_tiles, under
from pympo.nn.formats.mpo import PlainCores
from pympo.nn.formats.rounded_mpo import RoundedMPO, RoundedTensors
from pympo.system.products import in_own_dtype
from pympo.tensor.networks.wiring import Wiring


class Stack(nn.Module):
    """The nodes of a network, which give the tiles (blocks, roles, rows, columns)."""

    nodes: Any
    """`Parameters` or `RoundedTensors`. Both give their `tensors()`."""
    description: Tensor

    def __init__(self, wiring: Wiring, nodes: Sequence[Tensor] | RoundedTensors) -> None:
        super().__init__()
        self.wiring = wiring
        if isinstance(nodes, RoundedTensors):
            self.nodes = nodes
        elif [tuple(node.shape) for node in nodes] == wiring.shapes:
            self.nodes = Parameters(parameter("a node", node, node.ndim) for node in nodes)
        else:
            raise damaged(f"the nodes of a network do not have the shapes {wiring.shapes}")
        self.register_buffer("description", _as_bytes(json.dumps(asdict(wiring))))

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        wiring = read_wiring(tensors["description"])
        if "nodes.0" in tensors:
            stack = cls(wiring, [tensors[f"nodes.{k}"] for k in range(len(wiring.shapes))])
        else:
            stack = cls(wiring, RoundedTensors.restore("nodes.", tensors, wiring.shapes))
        stack.description = tensors["description"]  # which need not be spelled as it would be now
        return stack

    def unround(self) -> None:
        """Let rounded nodes be floats again, so that they can train."""
        if isinstance(self.nodes, RoundedTensors):
            nodes = (parameter("a node", node, node.ndim) for node in self.nodes.tensors())
            self.nodes = Parameters(nodes)

    def tiles(self, nodes: Sequence[Tensor] | None = None, **parts: range) -> Tensor:
        nodes = nodes or self.nodes.tensors()
        with in_own_dtype(nodes[0].device):
            return self.wiring.contract(nodes, **parts)

    def shared_factors(self) -> dict[int, tuple[Tensor, Tensor]]:
        """For the rows (0) and the columns (1), all the tiles as (that side, r) · (r, all else).

        A side is left out unless all the blocks share its `Network.end`.
        """
        wiring, nodes, found = self.wiring, self.nodes.tensors(), {}
        network, (blocks, roles, *_) = wiring.network, wiring.shape
        for side in (0, 1):
            if (end := network.end(side)) and not {*end} & {*network.nodes_with("block")}:
                parts = [
                    wiring.split(nodes, side, block=range(block, block + 1), role=range(roles))
                    for block in range(blocks)
                ]
                found[side] = parts[0][0], torch.cat([rest for _, own in parts for rest in own], 1)
        return found

    def extra_repr(self) -> str:
        return f"{self.wiring.network.name}, sizes={self.wiring.sizes}"


class Place(NamedTuple):
    """Where a matrix lies in a stack. Its tiles have consecutive roles, row after row."""

    block: int
    first_role: int
    rows: int
    columns: int

    def grid(self, tile: Sequence[int]) -> tuple[int, int]:
        """How many tiles it has down and across. The last ones may jut out."""
        return ceil(self.rows / tile[0]), ceil(self.columns / tile[1])

    def roles(self, tile: Sequence[int]) -> range:
        return range(self.first_role, self.first_role + prod(self.grid(tile)))

    def cut(self, matrix: Tensor, tile: Sequence[int]) -> Tensor:
        """(rows, columns) → (tiles, tile's rows, tile's columns), with zeros where they jut out."""
        down, across = self.grid(tile)
        padded = F.pad(matrix, (0, across * tile[1] - self.columns, 0, down * tile[0] - self.rows))
        return padded.view(down, tile[0], across, tile[1]).transpose(1, 2).reshape(-1, *tile)


class NetworkSlice(WeightFormat, mark="place"):
    """W = scale · (its tiles of the stack, side by side). The scale is fixed.

    By itself it contracts only its own tiles. In a training step the whole stack is contracted
    once, by `cached_weights`. Where the network makes W of low rank, products go through its
    `factors` instead, and W is never formed.
    """

    kind = "network"
    scale: Tensor

    def __init__(self, stack: Stack, place: Place, scale: Tensor) -> None:
        super().__init__()
        blocks, roles, *tile = stack.wiring.shape
        is_inside = min(place) >= 0 and place.block < blocks and place.roles(tile).stop <= roles
        if not (is_inside and place.roles(tile) and scale.ndim == 0 and scale.is_floating_point()):
            raise damaged(f"{place} is no part of a network that gives {stack.wiring.shape}")
        self.stack, self.where, self.roles = stack, place, place.roles(tile)
        self.shape, self.cache = (place.rows, place.columns), DenseWeightCache()
        self.register_buffer("place", torch.tensor(place, device="cpu"))
        self.register_buffer("scale", scale.detach())
        wiring, grid = stack.wiring, place.grid(tile)
        ranks = [
            (grid[side] * prod(wiring.sizes[bond] for bond in wiring.cut(side)), side)
            for side in (0, 1)
            if wiring.network.end(side)
        ]
        rank, self._side = min(ranks, default=(None, 0))
        self.has_factors = rank is not None
        self._is_thin = rank is not None and 2 * rank <= min(self.shape)

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        place = tensors["place"]
        if place.shape != (len(Place._fields),) or place.dtype != torch.int64:
            raise damaged(f"a place is {place.dtype} of shape {tuple(place.shape)}")
        stack = Stack.from_tensors(under("stack.", tensors))
        return cls(stack, Place(*place.tolist()), tensors["scale"])

    @property
    def parameter_count(self) -> int:
        """Its share of the stack's parameters, by its tiles. The shares add up to the whole."""
        blocks, roles, *_ = self.stack.wiring.shape
        ends = (self.where.block * roles + role for role in (self.roles.start, self.roles.stop))
        before, after = (self.stack.wiring.parameters * end // (blocks * roles) for end in ends)
        return after - before

    @property
    def nbytes(self) -> int:
        """With the same share of the stack's bytes."""
        shared = sum(tensor.nbytes for tensor in self.stack.state_dict().values())
        own = super().nbytes - shared
        return own + shared * self.parameter_count // self.stack.wiring.parameters

    def from_tiles(self, tiles: Tensor) -> Tensor:
        return self.scale * join_tiles(tiles, self.shape)

    def matrix(self, nodes: Sequence[Tensor] | None = None) -> Tensor:
        """W, or what it would be if the network had these `nodes`."""
        block = range(self.where.block, self.where.block + 1)
        return self.from_tiles(self.stack.tiles(nodes, block=block, role=self.roles)[0])

    def factors(self) -> tuple[Tensor, Tensor]:
        """(out, r) and (r, in), if it `has_factors`. One repeats the network's end, diagonally."""
        wiring, nodes, side = self.stack.wiring, self.stack.nodes.tensors(), self._side
        block = range(self.where.block, self.where.block + 1)
        with in_own_dtype(nodes[0].device):
            end, rest = wiring.split(nodes, side, block=block, role=self.roles)
        grid = rest.unflatten(0, self.where.grid(wiring.shape[2:])).transpose(0, side)
        wide = self.scale * grid.transpose(1, 2).flatten(2).flatten(0, 1)
        diagonal = torch.eye(len(grid), dtype=end.dtype, device=end.device)
        tall = (diagonal[:, None, :, None] * end[:, None]).flatten(2).flatten(0, 1)
        left, right = (wide.T, tall.T) if side else (tall, wide)
        return left[: self.shape[0]], right[:, : self.shape[1]]

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        if self._is_thin:
            left, right = self.factors()
            return F.linear(F.linear(x, right), left, bias)
        matrix = self.cache.weight if self.cache.is_pinned_for(x) else self.matrix()
        return F.linear(x, matrix, bias)

    def rows(self, ids: Tensor) -> Tensor:
        return F.embedding(ids, self.matrix())

    @property
    def cache_group(self) -> Stack | None:
        return None if self._is_thin else self.stack

    def contract_group(self, group: Sequence[Self]) -> Sequence[Tensor]:
        tiles = [block.unbind() for block in self.stack.tiles()]  # indexing has a costly gradient
        return [
            part.from_tiles(torch.stack([tiles[part.where.block][role] for role in part.roles]))
            for part in group
        ]

    def extra_repr(self) -> str:
        return f"shape={self.shape}, block={self.where.block}, roles={self.roles}"


def with_float_cores(form: WeightFormat) -> tuple[WeightFormat, RoundedTensors | None]:
    """The same matrix, whose first parameters are floats in place of any rounded cores or nodes."""
    if isinstance(form, RoundedMPO):
        return PlainCores(form.cores(), form.shape), form.parts
    if isinstance(form, NetworkSlice) and isinstance(nodes := form.stack.nodes, RoundedTensors):
        return NetworkSlice(
            Stack(form.stack.wiring, nodes.tensors()), form.where, form.scale
        ), nodes
    return form, None


def read_wiring(description: Tensor) -> Wiring:
    try:
        wiring = msgspec.json.decode(_as_text(description), type=Wiring)
        wiring.require_sizes()
    except (msgspec.MsgspecError, ValueError, TypeError) as error:
        raise damaged(f"a network's description does not hold: {error}") from error
    return wiring


def slices_by_stack(model: nn.Module) -> dict[Stack, list[NetworkSlice]]:
    found: dict[Stack, list[NetworkSlice]] = {}
    for module in model.modules():
        if isinstance(module, NetworkSlice):
            found.setdefault(module.stack, []).append(module)
    return found


def with_stacks_once(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """For writers that refuse shared tensors: a stack that came before is named, not repeated."""
    firsts: dict[int, str] = {}
    once = dict(state)
    for name in (n.removesuffix(".description") for n in state if n.endswith(".stack.description")):
        if (first := firsts.setdefault(state[f"{name}.description"].data_ptr(), name)) != name:
            once = {key: t for key, t in once.items() if not key.startswith(f"{name}.")}
            once[f"{name}.is"] = _as_bytes(first)
    return once


def with_stacks_repeated(state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """The inverse of `with_stacks_once`."""
    references = [name for name in state if name.endswith(".stack.is")]
    whole = {name: t for name, t in state.items() if name not in references}
    for name in references:
        first = under(f"{_as_text(state[name])}.", state)
        whole |= {name.removesuffix("is") + key: tensor for key, tensor in first.items()}
    return whole if references else state


def _as_bytes(text: str) -> Tensor:
    """A `state_dict` holds only tensors."""
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def _as_text(codes: Tensor) -> str:
    return bytes(codes.tolist()).decode()
