"""Codebooks for a table that is only looked up: product quantisation in the Fisher metric.

The principal directions are dealt out to groups of like variance, as in optimised product
quantisation (Ge et al. 2013), and each group gets 256 centroids by k-means. A head would have to
decode the whole table for every product, so it is never offered this.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from math import exp, log

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.compression.rounding import rounded_bytes
from pympo.compression.size import Prices
from pympo.nn.formats import Codebook, Factored
from pympo.nn.formats.codebook import ENTRIES
from pympo.nn.formats.decoding import CODEBOOK_UNIT
from pympo.system.devices import in_float64
from pympo.system.modes import deterministic

_DIRECTIONS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)  # that one byte may stand for
_FEWEST_ROWS = 8 * ENTRIES
_TRAINING_ROWS, _ITERATIONS = 64 * ENTRIES, 12


class ProductQuantisation(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.size is not None and config.bits is None and config.factorises

    def costs(self, slot: Slot) -> Iterator[int]:
        return (_cost(self.config.prices, slot.shape, *each) for each in _layouts(slot))

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        for groups, directions in _layouts(slot):
            losses = block.centred.svd.loss_increases
            rank = groups * directions
            variances = [a - b for a, b in pairwise(losses[: rank + 1])]
            # A codebook of few directions falls short of the rate-distortion bound by this factor.
            loss = losses[rank] + (1 + 1.7 / directions) * _distortion(variances, 8 * groups)
            build = partial(_codebook, groups, directions)
            yield Candidate(_cost(self.config.prices, slot.shape, groups, directions), loss, build)


def _layouts(slot: Slot) -> list[tuple[int, int]]:
    """The groups, and the directions in each."""
    rows, width = slot.shape
    if slot.weight.linears or not slot.is_table or rows < max(_FEWEST_ROWS, width):
        return []
    return [(width // directions, directions) for directions in _DIRECTIONS if directions <= width]


def _cost(prices: Prices, shape: tuple[int, int], groups: int, directions: int) -> int:
    (rows, width), rank = shape, groups * directions
    codebook = 4 * prices.entry + Codebook.size((rows, rank), groups)
    return codebook + rounded_bytes(prices, (rank, width), 8) + prices.entry + 4 * width


def _distortion(variances: list[float], bits: int) -> float:
    """The least squared error of Gaussians with these falling variances: reverse water-filling."""
    logs = [log(variance) for variance in variances if variance > 0]
    for coded in range(len(logs), 0, -1):
        level = exp((sum(logs[:coded]) - 2 * bits * log(2)) / coded)
        if level <= variances[coded - 1]:
            return coded * level + sum(variances[coded:])
    return 0.0


def _codebook(groups: int, directions: int, block: Block) -> Factored:
    centred, rank = block.centred, groups * directions
    ladder = torch.arange(rank).view(directions, groups)
    ladder[1::2] = ladder[1::2].flip(1)  # back and forth, so that the groups are alike
    right = centred.svd.right_factor(rank)[ladder.T.flatten()]
    size = float(right.square().mean().sqrt())  # keeps the scales within float16's range
    rounded = centred.feedback.round(right / size, 8)
    coordinates = centred.left_factor(in_float64(rounded.matrix()))[0].float()
    return Factored([_quantise(coordinates, groups)], rounded, block.mean_row)


def _quantise(rows: Tensor, groups: int) -> Codebook:
    """Codes for each row's direction, and a step that makes its error orthogonal to the row."""
    norms = rows.norm(dim=1)
    parts = F.normalize(rows, dim=1).unflatten(1, (groups, -1)).transpose(0, 1)
    generator = torch.Generator().manual_seed(0)
    training = torch.randperm(len(rows), generator=generator)[:_TRAINING_ROWS]
    with deterministic(rows.device):
        centroids = torch.stack([_k_means(part) for part in parts[:, training]])
    sizes = centroids.abs().amax((1, 2)).clamp(min=1e-12) / 127
    integers = (centroids / sizes[:, None, None]).round()
    centroids = integers * sizes[:, None, None]
    codes = torch.stack([_nearest(*pair) for pair in zip(parts, centroids, strict=True)], 1)
    cosines = sum((parts[g] * centroids[g, codes[:, g]]).sum(1) for g in range(groups))
    gains = norms / torch.as_tensor(cosines).clamp(min=0.25)
    step = float(gains.max()) / 255 or 1.0
    steps = (gains / step).round().to(torch.uint8)
    return Codebook(
        codes.to(torch.uint8), integers.to(torch.int8), steps, sizes * step / CODEBOOK_UNIT
    )


def _k_means(points: Tensor) -> Tensor:
    """Lloyd's algorithm, from the first of these points, which are in random order."""
    centroids = points[:ENTRIES].clone()
    with_ones = F.pad(points, (0, 1), value=1)  # whose sums are the counts
    for _ in range(_ITERATIONS):
        totals = with_ones.new_zeros(len(centroids), with_ones.shape[1])
        totals.index_add_(0, _nearest(points, centroids), with_ones)
        sums, counts = totals[:, :-1], totals[:, -1:]
        centroids = (sums / counts).where(counts > 0, centroids)
    return centroids


def _nearest(points: Tensor, centroids: Tensor) -> Tensor:
    halves = centroids.square().sum(1) / 2
    if not points.is_cpu:
        return torch.addmm(halves, points, centroids.T, alpha=-1).argmin(1)
    distances = (torch.addmm(halves, part, centroids.T, alpha=-1) for part in points.split(512))
    # NumPy's argmin is vectorised, and several times as fast as torch's on a CPU.
    return torch.cat([torch.from_numpy(each.numpy().argmin(1)) for each in distances])
