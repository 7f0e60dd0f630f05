"""How an MPO file holds one weight.

A weight starts with two Int32, a count n and a kind. These are the kinds of versions 1 to 3, which
read the pair as one Int64. Their further integers are Int64, and their arrays are column-major.

    Kind  n       What follows
    0     0       The dense array.
    0     S > 0   An MPO of S sites. 4·S integers give each core's (left bond, out, in, right bond),
                  and the S cores follow, with a fixed gauge written out. Where the modes multiply
                  to more than the weight's shape, the weight is the top left corner.
    −1    −B      From version 3, B bands, which share out the columns of E or the rows of another
                  matrix. Each is its number of columns or rows, their numbers from 1, and a weight.

Version 4 adds these kinds, which are the formats of those names in pympo/nn/formats. Their further
integers are Int32, their arrays of bytes are row-major, and E is held as its transpose (V×D).

    1  0       A vector in bfloat16.
    2  bits    Quantised: the size of a group, the number of scales, the codes, the steps, and the
               scales as a weight.
    3  S       RoundedMPO: the 4·S sizes of its cores, and each core as a tensor.
    4  k       Factored: the k ranks and the offset's length. Then as weights the k left factors,
               the right one and the offset.
    5  groups  Codebook: the codes, the centroids, the steps, and the scales as a weight.
    6  B       Bands: the B heights, the bits of each of its `places`, those, and each band as a
               weight. With 0 bits the bands are in order. With 4, each row has its band's number,
               and with 32 its place among the rows of all the bands, both from 0.
    7  k       NetworkSlice, of the k-th network. Where k first occurs, that network follows. Then
               come the block and the first role, both from 0, and the scale as a weight.

A tensor is a number of columns, and then a weight with so many. Row by row, that has the tensor's
entries, with the last index running fastest.

A network is a series of lists, each of which is its length and then its integers: the blocks, the
roles, and a tile's rows and columns; the size of each index, of which 1 is the block and 2 the
role; the indices of a row, and those of a column, the most significant first; the number of nodes;
and the indices of each node. Then come the length and the bytes of its description in JSON, which
Julia skips, and each node as a tensor.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import partial
from math import ceil, prod
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from pympo import limits
from pympo.nn.formats import (
    Bands,
    Codebook,
    Dense,
    Factored,
    MPOFormat,
    NetworkSlice,
    PlainCores,
    Quantised,
    RoundedMPO,
    WeightFormat,
)
from pympo.nn.formats.codebook import ENTRIES
from pympo.nn.formats.network_slice import Place, Stack, read_wiring
from pympo.nn.formats.rounded_mpo import RoundedTensors
from pympo.picogpt.files.binary import Reader, encode_integers
from pympo.picogpt.files.julia_names import to_numpy
from pympo.store.joined import is_bfloat16_vector
from pympo.tensor.networks.wiring import Wiring

_DEEPEST = 3  # a weight within weights: a band's factor's core


class Kind(IntEnum):
    FLOAT_BANDS = -1
    FLOATS = 0
    BFLOAT16 = 1
    QUANTISED = 2
    ROUNDED_MPO = 3
    FACTORED = 4
    CODEBOOK = 5
    BANDS = 6
    SLICE = 7


class WeightWriter:
    def __init__(self, dtype: str) -> None:
        self._dtype = dtype
        self._stacks: list[Stack] = []

    def vector(self, values: Tensor) -> Iterator[bytes]:
        if is_bfloat16_vector(values):
            yield _int32(0, Kind.BFLOAT16) + _bytes(values.bfloat16().view(torch.int16))
        else:
            yield _int32(0, Kind.FLOATS) + self._floats(values)

    def matrix(
        self, form: WeightFormat, role: Literal["layer", "embedding", "part"] = "part"
    ) -> Iterator[bytes]:
        if isinstance(form, Quantised):
            yield _int32(form.bits, Kind.QUANTISED, form.group, len(form.scales))
            yield _bytes(form.codes, form.steps)
            yield from self.vector(form.scales)
        elif isinstance(form, RoundedMPO):
            yield _int32(len(form.parts), Kind.ROUNDED_MPO, *np.ravel(form.parts.shapes))
            yield from self._tensors(list(form.parts))
        elif isinstance(form, Factored):
            ranks = [left.shape[1] for left in form.lefts]
            yield _int32(len(ranks), Kind.FACTORED, *ranks, len(form.offset))
            for factor in (*form.lefts, form.right):
                yield from self.matrix(factor)
            yield from self.vector(form.offset)
        elif isinstance(form, Codebook):
            yield _int32(len(form.scales), Kind.CODEBOOK)
            yield _bytes(form.codes, form.centroids, form.steps)
            yield from self.vector(form.scales)
        elif isinstance(form, Bands):
            bits = 0 if not len(form.places) else 4 if form.places.dtype == torch.uint8 else 32
            heights = [band.shape[0] for band in form.bands]
            yield _int32(len(heights), Kind.BANDS, *heights, bits) + _bytes(form.places)
            for band in form.bands:
                yield from self.matrix(band)
        elif isinstance(form, NetworkSlice):
            yield from self._slice(form)
        elif isinstance(form, MPOFormat) and _keeps_cores(form, role):
            cores = [c.transpose(1, 2) if role == "embedding" else c for c in form.cores()]
            yield encode_integers(len(cores), *(size for core in cores for size in core.shape))
            yield from map(self._floats, cores)
        else:
            matrix = form.matrix()
            yield _int32(0, Kind.FLOATS) + self._floats(matrix.T if role == "embedding" else matrix)

    def _slice(self, form: NetworkSlice) -> Iterator[bytes]:
        stack = form.stack
        if is_new := stack not in self._stacks:
            self._stacks.append(stack)
        yield _int32(self._stacks.index(stack) + 1, Kind.SLICE)
        if is_new:
            yield from (_int32(len(each), *each) for each in _lists(stack.wiring))
            yield _int32(len(stack.description)) + _bytes(stack.description)
            is_rounded = isinstance(stack.nodes, RoundedTensors)
            nodes = [node if is_rounded else Dense(node.reshape(1, -1)) for node in stack.nodes]
            yield from self._tensors(nodes)
        yield _int32(form.where.block, form.where.first_role)
        yield from self.vector(form.scale[None])

    def _tensors(self, matrices: Sequence[WeightFormat]) -> Iterator[bytes]:
        for form in matrices:
            yield _int32(form.shape[1])
            yield from self.matrix(form)

    def _floats(self, values: Tensor) -> bytes:
        return to_numpy(values).astype(self._dtype).tobytes("F")


def _keeps_cores(form: MPOFormat, role: str) -> bool:
    """A table or a band is dense if writing out its gauge would make it larger. A band is also if
    it is padded, since its tensors in a `state_dict` would not say by how much."""
    layout, entries = form.layout, prod(form.shape)
    if role == "part" and prod(layout.out_modes + layout.in_modes) != entries:
        return False
    return (
        role == "layer" or isinstance(form, PlainCores) or layout.parameters(form.bonds) < entries
    )


class WeightReader:
    """Raises ValueError where the file does not hold what is asked for."""

    def __init__(self, reader: Reader, dtype: str) -> None:
        self._reader, self._dtype = reader, dtype
        self._stacks: list[Stack] = []

    def vector(self, length: int) -> Tensor:
        count, kind = self._int32(2)
        if count or kind not in (Kind.FLOATS, Kind.BFLOAT16):
            raise ValueError("a vector is not dense")
        if kind == Kind.FLOATS:
            return self._floats(length)
        upper_halves = self._reader.array("<u2", length).astype(np.uint32) << 16
        return torch.from_numpy(upper_halves.view(np.float32).astype(self._dtype))

    def matrix(self, rows: int, columns: int, is_embedding: bool = False, depth: int = 0) -> Any:
        """Of the shape that it has in Python."""
        n, kind = self._int32(2)
        if min(rows, columns) < 1 or depth > _DEEPEST or (kind > 0 and n < 1):
            raise ValueError(f"a weight of kind {kind} has the count {n} and {rows} × {columns}")
        part = partial(self.matrix, depth=depth + 1)
        match kind:
            case Kind.FLOATS if n == 0:
                if is_embedding:
                    return Dense(self._floats(columns, rows).T)
                return Dense(self._floats(rows, columns))
            case Kind.FLOATS:
                return self._mpo(n, (rows, columns), is_embedding)
            case Kind.FLOAT_BANDS if n < 0:
                ids, bands = [], []
                for _ in range(-n):
                    ids.append(torch.tensor(self._reader.integers(self._reader.integer())) - 1)
                    bands.append(part(len(ids[-1]), columns, is_embedding))
                return _bands(ids, bands)
            case Kind.QUANTISED:
                group, scales = self._int32(2)
                if group < 1 or group * n % 8:
                    raise ValueError(f"groups of {group} numbers of {n} bits are not whole bytes")
                codes = self._bytes("u1", rows, ceil(columns / group), group * n // 8)
                steps = self._bytes("i1", *codes.shape[:2])
                return Quantised(codes, steps, self.vector(scales), columns, n)
            case Kind.ROUNDED_MPO:
                shapes = self._reader.array("<i4", 4, n).T.tolist()
                return RoundedMPO(self._tensors(shapes, depth), (rows, columns))
            case Kind.FACTORED:
                *ranks, offset = self._int32(n + 1)
                lefts = [part(rows, rank) for rank in ranks]
                return Factored(lefts, part(sum(ranks), columns), self.vector(offset))
            case Kind.CODEBOOK:
                codes, centroids = (
                    self._bytes("u1", rows, n),
                    self._bytes("i1", n, ENTRIES, columns // n),
                )
                return Codebook(codes, centroids, self._bytes("u1", rows), self.vector(n))
            case Kind.BANDS:
                *heights, bits = self._int32(n + 1)
                if min(heights) < 1 or sum(heights) != rows or bits not in (0, 4, 32):
                    raise ValueError(f"{rows} rows have bands of {heights}, placed in {bits} bits")
                dtype, count = ("u1", ceil(rows / 2)) if bits == 4 else ("<i4", rows * bits // 32)
                tensors = {"places": self._bytes(dtype, count)}
                for number, height in enumerate(heights):
                    tensors |= part(height, columns).state_dict(prefix=f"bands.{number}.")
                return Bands.from_tensors(tensors)
            case Kind.SLICE if n <= len(self._stacks) + 1:
                if n > len(self._stacks):
                    self._stacks.append(self._stack(depth))
                block, role = self._int32(2)
                place = Place(block, role, rows, columns)
                return NetworkSlice(self._stacks[n - 1], place, self.vector(1)[0])
        raise ValueError(f"a weight has the kind {kind} and the count {n}")

    def _mpo(self, sites: int, shape: tuple[int, int], is_embedding: bool) -> PlainCores:
        shapes = self._reader.array("<i8", 4, sites).T.tolist()
        cores = [self._floats(*each) for each in shapes]
        size = prod(out * into for _, out, into, _ in shapes)
        what = "The padded size of an MPO"
        limits.require_at_most(limits.DENSE_PARAMETERS, size, what, "use smaller modes")
        return PlainCores([core.transpose(1, 2) if is_embedding else core for core in cores], shape)

    def _stack(self, depth: int) -> Stack:
        lists = [self._int32(*self._int32(1)) for _ in range(5)]
        lists += [self._int32(*self._int32(1)) for _ in range(sum(lists[-1]))]
        description = self._bytes("u1", *self._int32(1))
        wiring = read_wiring(description)
        if lists != _lists(wiring):
            raise ValueError("the two descriptions of a network differ")
        nodes = self._tensors(wiring.shapes, depth)
        is_rounded = not all(isinstance(node, Dense) for node in nodes)
        return Stack(wiring, nodes if is_rounded else nodes.tensors())

    def _tensors(self, shapes: Sequence[Sequence[int]], depth: int) -> RoundedTensors:
        matrices = []
        for shape in shapes:
            (columns,) = self._int32(1)
            matrices.append(self.matrix(prod(shape) // max(1, columns), columns, depth=depth + 1))
        return RoundedTensors(matrices, shapes)

    def _int32(self, count: int) -> list[int]:
        return self._reader.array("<i4", count).tolist()

    def _floats(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._reader.array(self._dtype, *shape).copy())

    def _bytes(self, dtype: str, *shape: int) -> Tensor:
        return torch.from_numpy(self._reader.array(dtype, *shape[::-1]).T.copy())


def _bands(rows: Sequence[Tensor], forms: Sequence[WeightFormat]) -> Bands:
    """A band that Julia wrote may be a padded MPO."""
    padded = [isinstance(form, PlainCores) and not _keeps_cores(form, "part") for form in forms]
    return Bands(rows, [Dense(f.matrix()) if p else f for f, p in zip(forms, padded, strict=True)])


def _lists(wiring: Wiring) -> list[list[int]]:
    network = wiring.network
    names = [*network.open_indices, *network.bond_indices]
    rows, columns, *nodes = (
        [names.index(name) + 1 for name in each]
        for each in (network.rows.split(), network.columns.split(), *network.indices)
    )
    sizes = [wiring.sizes[name] for name in names]
    return [list(wiring.shape), sizes, rows, columns, [len(nodes)], *nodes]


def _int32(*integers: int) -> bytes:
    return np.array(integers, "<i4").tobytes()


def _bytes(*tensors: Tensor) -> bytes:
    return b"".join(tensor.numpy(force=True).tobytes() for tensor in tensors)
