"""Pure functions from the tensors that a weight format stores to its matrix W, or to rows of it.

The formats call these, and the hf-compact export copies this file into a folder that runs without
pympo. So it may import only torch and the standard library.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count, takewhile
from math import ceil, gcd, prod

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

ZERO_POINTS = {2: 1.5} | {bits: 2.0 ** (bits - 1) for bits in range(3, 9)}
"""The code that stands for 0, by the number of bits."""
CODEBOOK_UNIT = 2.0**-14
DISK_GROUP = 64
"""How many numbers share a scale in a tensor that is stored in 8 bits."""
_FEW_ROWS = 64  # of an input. With more, decoding the matrix is a small part of the product.
_IN_CACHE = 2**19  # entries of a block of floats
_KERNEL_COPIES = WeakTensorKeyDictionary()  # by the codes that they were made from


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names begin with the prefix, by the rest of their names."""
    return {name[len(prefix) :]: t for name, t in tensors.items() if name.startswith(prefix)}


def numbered(prefix: str, tensors: Mapping[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """The tensors under "{prefix}0.", then those under "{prefix}1.", and so on."""
    return takewhile(bool, (under(f"{prefix}{number}.", tensors) for number in count()))


def inverse(permutation: Tensor) -> Tensor:
    places = torch.arange(permutation.shape[0], dtype=permutation.dtype, device=permutation.device)
    return places.scatter(0, permutation.long(), places)


def with_identity(coefficients: Tensor, places: Tensor) -> Tensor:
    """[I; C][places]: these rows of the identity stacked on the coefficients C."""
    rank = coefficients.shape[1]
    identity = torch.eye(rank, dtype=coefficients.dtype, device=coefficients.device)
    return torch.cat([identity, coefficients]).index_select(0, places)


def mpo_rows(cores: Sequence[Tensor], ids: Tensor, shape: tuple[int, int]) -> Tensor:
    """W[ids] (n, in) without forming W: an id's digits pick the slices A₁[:, i₁] ⋯ A_L[:, i_L]."""
    n = ids.shape[0]
    rest = ids.where(ids < shape[0], -1)  # the first look-up refuses a negative id
    rows = None  # (n, columns so far, bond)
    for site, core in enumerate(cores):
        left, _, columns, right = core.shape
        stride = prod([later.shape[1] for later in cores[site + 1 :]])
        digits, rest = rest // stride, rest % stride
        slices = F.embedding(digits, core.transpose(0, 1).flatten(1))
        if rows is None:
            rows = slices.view(n, columns, right)
        else:
            product = rows @ slices.view(n, left, columns * right)
            rows = product.reshape(n, rows.shape[1] * columns, right)
    assert rows is not None
    return rows[:, : shape[1], 0].to(cores[0].dtype).contiguous()


def gauge_fixed_cores(
    pivots: Tensor, coefficients: Sequence[Tensor], modes: Sequence[tuple[int, int]]
) -> list[Tensor]:
    """All cores but the last. `pivots` lists the identity's rows in each, core after core.

    As a matrix (left bond · out · in, χ), a core has the identity in its χ rising pivots, and its
    coefficients C in the other rows. `modes` has its (out, in).
    """
    cores, start = [], 0
    for C, site in zip(coefficients, modes, strict=True):
        others, chi = C.shape
        own, start = pivots[start : start + chi].long(), start + chi
        is_other = pivots.new_ones(others + chi).index_fill(0, own, 0)
        others_so_far = is_other.cumsum(0)
        pivots_before = torch.arange(others + chi, device=pivots.device) - others_so_far
        places = (others_so_far + chi - 1).where(is_other > 0, pivots_before)
        cores.append(with_identity(C, places).view(-1, *site, chi))
    return cores


def low_rank_rows(
    basis: Tensor, coefficients: Tensor, order: Tensor, on_inputs: bool, ids: Tensor
) -> Tensor:
    """W[ids] (n, in), where W = [I; C][order] B, or if `on_inputs` W[:, order] = Bᵀ [I, Cᵀ]."""
    if not on_inputs:
        mixtures = with_identity(coefficients, order.index_select(0, ids))
        return (mixtures @ basis).to(mixtures.dtype)  # autocast narrows it
    pivots = basis.index_select(1, ids).T
    rows = torch.cat([pivots, F.linear(pivots, coefficients).to(pivots.dtype)], 1)
    return rows.gather(1, inverse(order).long().expand(ids.shape[0], -1))


def factored_rows(lefts: Sequence[Tensor], right: Tensor, offset: Tensor) -> Tensor:
    """[L₁ … L_k] R + 1 offsetᵀ, for the same rows of each Lᵢ. The offset may be empty."""
    left = torch.cat(list(lefts), -1)
    rows = (left @ right).to(left.dtype)  # autocast narrows it
    return rows + offset if len(offset) else rows


def band_places(stored: Tensor, rows: int) -> Tensor:
    """Each row's place in a stack of bands, from `Bands.places`. Empty stays empty."""
    if stored.dtype != torch.uint8:
        return stored
    return inverse(unpacked(stored, 4)[:rows].argsort(stable=True)).int()


def banded_rows(
    bands: Sequence[Callable[[Tensor], Tensor]], starts: Sequence[int], places: Tensor
) -> Tensor:
    """The rows at `places` of a stack of bands, each of which numbers its rows from 0."""
    places, order = places.sort()
    cuts = torch.searchsorted(places, places.new_tensor(starts[1:])).tolist()
    # DistributedDataParallel wants a gradient for every band, even one that no id is in.
    needs_all = torch.is_grad_enabled() or not len(places)
    parts = zip(bands, starts, places.tensor_split(cuts), strict=True)
    found = [rows(own - start) for rows, start, own in parts if needs_all or len(own)]
    return torch.cat(found).index_select(0, inverse(order))


def quantised_unit(bits: int) -> float:
    """2^−(6 + bits), with which a row's scale is about as large as its entries."""
    return 2.0 ** -(6 + bits)


def unpacked(codes: Tensor, bits: int) -> Tensor:
    """(…, bytes) → (…, 8 · bytes / bits): the numbers in a stream of bits, the lowest bit first."""
    if bits == 8:
        return codes
    size = bits // gcd(bits, 8)  # the fewest bytes that hold whole numbers
    words = codes.unflatten(-1, (-1, size))
    if size > 1:
        words = (words * 256 ** torch.arange(size, device=codes.device)).sum(-1, keepdim=True)
    shifts = torch.arange(0, 8 * size, bits, dtype=words.dtype, device=codes.device)
    return ((words >> shifts) & (2**bits - 1)).flatten(-2)


def quantised_rows(
    codes: Tensor, steps: Tensor, scales: Tensor, columns: int, bits: int, ids: Tensor | None = None
) -> Tensor:
    """W or W[ids]. In group g, W[i, j] = scales[i] · steps[i, g] · unit · (code[i, j] − zero).

    `codes` (rows, groups, bytes) is packed from the lowest bit up. One scale may serve all rows.
    """
    if ids is not None:
        scales = scales if len(scales) == 1 else scales.index_select(0, ids)
        codes, steps = codes.index_select(0, ids), steps.index_select(0, ids)
    wide = torch.promote_types(scales.dtype, torch.float32)
    spacing = steps * (scales.to(wide)[:, None] * quantised_unit(bits))
    values = unpacked(codes, bits).to(wide).sub_(ZERO_POINTS[bits]) * spacing[..., None]
    return values.flatten(1)[:, :columns].to(scales.dtype)


def suits_kernels(x: Tensor, codes: Tensor) -> bool:
    """Whether x is for `quantised_product`: a few rows on the CPU that need no gradient."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or type(codes) is not Tensor:
        return False
    return x.is_cpu and not x.requires_grad and 0 < x.numel() <= _FEW_ROWS * x.shape[-1]


def quantised_product(x: Tensor, codes: Tensor, steps: Tensor, scales: Tensor, bits: int) -> Tensor:
    """x Wᵀ, from (…, in) to (…, out), through a copy of the codes that is made on first use."""
    state = x.dtype, None if codes.is_inference() else codes._version
    known, product = _KERNEL_COPIES.get(codes, (None, None))
    if known != state:
        product = _kernel(unpacked(codes, bits), steps * quantised_unit(bits), bits, x.dtype)
        _KERNEL_COPIES[codes] = state, product
    # Padding also copies x, and torch's kernels need the alignment of a new tensor.
    padding = codes.shape[1] * codes.shape[2] * 8 // bits - x.shape[-1]
    y = product(F.pad(x.reshape(-1, x.shape[-1]), (0, padding)).contiguous())
    return (y * scales).to(x.dtype).view(*x.shape[:-1], -1)


def _kernel(
    codes: Tensor, spacing: Tensor, bits: int, dtype: torch.dtype
) -> Callable[[Tensor], Tensor]:
    """x ↦ x Wᵀ, where W = spacing (rows, groups) · (codes (rows, groups, group) − zero).

    torch's packed products are fast in bfloat16 alone. For another dtype the codes are held as
    bytes, and become floats one block at a time, so that the result keeps that dtype's precision.
    """
    (rows, groups, group), zero, aten = codes.shape, ZERO_POINTS[bits], torch.ops.aten
    levels = (codes.short() - ceil(zero)).to(torch.int8)  # code − zero − `rest`
    rest, spacing = ceil(zero) - zero, spacing.float()
    if dtype == torch.bfloat16 and bits <= 4 and group in (32, 64, 128, 256):
        extra = 0, 0, 0, -rows % 16
        nibbles = F.pad(levels.flatten(1).int() + 8, extra)
        packed = aten._convert_weight_to_int4pack_for_cpu(nibbles, 1)
        grid = torch.stack([F.pad(each, extra).T for each in (spacing, spacing * rest)], 2)
        grid = grid.to(dtype).contiguous()
        return lambda x: aten._weight_int4pack_mm_for_cpu.default(x, packed, group, grid)[:, :rows]
    if dtype == torch.bfloat16 and not rest and groups == 1 and group % 16 == 0:
        matrix, sizes = levels.flatten(1), spacing.flatten().to(dtype)
        return lambda x: aten._weight_int8pack_mm.default(x, matrix, sizes)
    if rest:
        levels, spacing = 2 * levels + 1, spacing / 2
    height = ceil(_IN_CACHE / (groups * group))
    blocks = list(zip(levels.split(height), spacing[..., None].split(height), strict=True))
    wide = torch.promote_types(dtype, torch.float32)

    def product(x: Tensor) -> Tensor:
        parts = [F.linear(x.to(wide), q.to(wide).mul_(s).flatten(1)) for q, s in blocks]
        return torch.cat(parts, 1)

    return product


def codebook_rows(
    codes: Tensor, centroids: Tensor, steps: Tensor, scales: Tensor, ids: Tensor | None = None
) -> Tensor:
    """W or W[ids]. Group g of row i is scales[g] · steps[i] · 2⁻¹⁴ · centroids[g, codes[i, g]]."""
    if ids is not None:
        codes, steps = codes.index_select(0, ids), steps.index_select(0, ids)
    starts = centroids.shape[1] * torch.arange(len(scales), device=codes.device)
    parts = F.embedding(codes + starts, centroids.flatten(0, 1))
    wide = torch.promote_types(scales.dtype, torch.float32)
    sizes = steps[:, None] * (scales.to(wide) * CODEBOOK_UNIT)
    return (parts * sizes[..., None]).flatten(1).to(scales.dtype)


def join_tiles(tiles: Tensor, shape: tuple[int, int]) -> Tensor:
    """The matrix of `shape` that tiles (n, height, width) cover row by row, with overhang."""
    grid = tiles.unflatten(0, (ceil(shape[0] / tiles.shape[1]), -1))
    return grid.transpose(1, 2).flatten(2).flatten(0, 1)[: shape[0], : shape[1]]


def add_update(base: Tensor, update: Tensor, scale: Tensor) -> Tensor:
    """base + scale · update in the base's dtype, which may be narrower than the update's."""
    return torch.addcmul(base, update, scale).to(base.dtype)


def from_eight_bits(codes: Tensor, groups: Tensor, channels: Tensor, dtype: torch.dtype) -> Tensor:
    """A tensor that was stored in 8 bits: centre[j] + spread[j] · group[g] · code[i, j].

    i and j index `as_tall(codes)`, and g counts its `disk_groups`. `channels` is [centre, spread].
    """
    tall, (centres, spreads) = as_tall(codes), channels
    scaled = disk_groups(tall.float()).mul_(groups[:, None]).flatten()[: tall.numel()]
    weight = codes.new_empty(codes.shape, dtype=dtype)
    as_tall(weight).copy_(scaled.view(tall.shape).mul_(spreads).add_(centres))
    return weight


def as_tall(tensor: Tensor) -> Tensor:
    """A view with the last axis longer than 1 on one side, and the shorter side as columns."""
    matrix = tensor.view(-1, tensor.squeeze().shape[-1])
    return matrix.T if len(matrix) < matrix.shape[1] else matrix


def disk_groups(matrix: Tensor) -> Tensor:
    """Its entries, row after row, as (groups, `DISK_GROUP`), with zeros to fill the last group."""
    return F.pad(matrix.flatten(), (0, -matrix.numel() % DISK_GROUP)).view(-1, DISK_GROUP)
