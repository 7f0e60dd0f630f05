"""Low rank with rounded factors, in which rank and precision are chosen together.

The right factor is rounded first. The left one is then fitted again by least squares, so that it
makes up for those errors, and is rounded in its turn. For a table this is transform coding: each
run of principal directions gets its own number of bits, or none, by reverse water-filling.
"""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.compression.methods.low_rank import RUN, aligned_ranks
from pympo.compression.rounding import ErrorFeedback, rounded_bytes
from pympo.compression.size import Prices
from pympo.nn.formats import Factored, Quantised
from pympo.system.devices import in_float64

_DISTORTION = {8: 6e-5, 6: 6.6e-4, 5: 0.0026, 4: 0.0105, 3: 0.038, 2: 0.125, 0: 1.0}
"""The squared error of rounding a Gaussian of variance 1 on the grids of `Quantised`."""
_TRUNCATION_RISK = 3.0
"""A direction that a layer loses is lost for all inputs, and other text than the calibration's may
need it more. Rounding errors have no such bias, so truncation counts this many times."""


class Precisions(NamedTuple):
    lefts: tuple[tuple[int, int], ...]
    """The directions and the bits of each left factor, the strongest first."""
    right: int
    is_table: bool
    """Then the rows share one float scale, and every direction has the same variance."""
    centred: bool = False

    @property
    def rank(self) -> int:
        return sum(width for width, _ in self.lefts)

    def cost(self, prices: Prices, shape: tuple[int, int]) -> int:
        (rows, columns), row_scales = shape, not self.is_table
        lefts = (rounded_bytes(prices, (rows, n), bits, row_scales) for n, bits in self.lefts)
        offset = prices.entry + 4 * columns * self.centred
        return sum(lefts) + rounded_bytes(prices, (self.rank, columns), self.right) + offset


class RoundedSVD(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.size is not None and config.factorises

    def costs(self, slot: Slot) -> Iterator[int]:
        return (plan.cost(self.config.prices, slot.shape) for plan in self._uniform(slot))

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        source = block.centred if slot.is_table else block
        plans = [*self._uniform(slot), *(self._mixed(slot, source) if slot.is_table else ())]
        in_int8 = self.config.in_int8(slot.weight)
        noise = _noise_of_right_factor(source)
        for plan in dict.fromkeys(plans):
            losses, start = source.svd.loss_increases, 0
            loss = losses[plan.rank] * (1 if slot.is_table else _TRUNCATION_RISK)
            loss += _DISTORTION[plan.right] * noise[plan.rank - 1]
            for width, bits in plan.lefts:
                loss += _DISTORTION[bits] * (losses[start] - losses[start + width])
                start += width
            cost = plan.cost(self.config.prices, slot.shape)
            yield Candidate(cost, loss, partial(rounded_factors, plan, in_int8))

    def _uniform(self, slot: Slot) -> Iterator[Precisions]:
        for bits in (bits for bits in self.config.precisions if bits > 2):
            for rank in aligned_ranks(slot.shape):
                right = 8 if slot.is_table else bits
                yield Precisions(((rank, bits),), right, slot.is_table, centred=slot.is_table)

    def _mixed(self, slot: Slot, block: Block) -> Iterator[Precisions]:
        """A ladder, on which each step adds the bits that remove the most loss for each byte."""
        ladder, losses = [0, *sorted(self.config.precisions)], block.svd.loss_increases
        starts = range(0, min(slot.shape) - RUN + 1, RUN)
        variances, steps = [losses[k] - losses[k + RUN] for k in starts], [0] * len(starts)

        def gain(run: int) -> float:
            now, then = ladder[steps[run]], ladder[steps[run] + 1]
            extra = slot.shape[0] * (then - now) + (0 if now else 8 * slot.shape[1])
            return variances[run] * (_DISTORTION[now] - _DISTORTION[then]) / extra

        while runs := [run for run, step in enumerate(steps) if step + 1 < len(ladder)]:
            steps[max(runs, key=gain)] += 1
            parts = groupby(sorted(filter(None, steps), reverse=True))
            lefts = tuple((RUN * len(list(same)), ladder[step]) for step, same in parts)
            yield Precisions(lefts, 8, is_table=True, centred=True)


def rounded_factors(plan: Precisions, in_int8: bool, block: Block) -> Factored:
    source = block.centred if plan.centred else block
    right, left, H = _rounded_right_factor(source, plan.rank, plan.right, plan.is_table, in_int8)
    lefts, start = [], 0
    for width, bits in plan.lefts:
        own = slice(start, start := start + width)
        feedback = ErrorFeedback(H[own, own], block.matrix[:, :width])
        lefts.append(feedback.round(left[:, own], bits, not plan.is_table, in_int8))
    return Factored(lefts, right, block.mean_row if plan.centred else None)


def _rounded_right_factor(
    block: Block, rank: int, bits: int, equal_variances: bool, in_int8: bool
) -> tuple[Quantised, Tensor, Tensor]:
    """R (rank, in), the best left factor (out, rank) for it, and the covariance H of z = R x.

    A layer's singular values are split evenly between z and the left factor, because a runtime
    that multiplies integers rounds z too.
    """
    left, right = block.svd.factors(rank)
    sizes = left.square().mean(0).sqrt()
    if not equal_variances:
        sizes = (sizes / _variances(block, right).sqrt()).sqrt()
    rounded = block.feedback.round(
        right * sizes.nan_to_num(0, 0, 0)[:, None], bits, in_int8=in_int8
    )
    left, H = block.left_factor(in_float64(rounded.matrix()))
    if equal_variances:
        # A direction beyond the table's own rank grows as it makes up for the others' errors, and
        # would coarsen the grid that they share. Powers of two move that size to R exactly.
        growth = left.square().mean(0).sqrt().log2().round().nan_to_num(0, 0, 0).exp2()
        rounded.scales.data *= growth.to(rounded.scales)
        left, H = left / growth, H * growth.outer(growth).to(H)
    return rounded, left, H


def _variances(block: Block, right: Tensor) -> Tensor:
    C = block.input_covariance
    return ((right if C is None else right @ C) * right).sum(1)


def _noise_of_right_factor(block: Block) -> list[float]:
    """For each rank from 1, the loss increase of rounding R with a distortion of 1."""
    right = block.svd.right_factor(min(block.matrix.shape))
    eigenvalues = -right.new_tensor(block.svd.loss_increases).diff()
    pivots = block.feedback.scale * float(block.feedback.pivots.sum())
    relative = (right.square().mean(1) * pivots / _variances(block, right)).nan_to_num(0, 0, 0)
    return (eigenvalues * relative).cumsum(0).tolist()
