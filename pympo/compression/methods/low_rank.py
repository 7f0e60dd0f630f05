"""Low rank: the truncated SVD in the Fisher metric, which is optimal and has a closed form."""

from collections.abc import Iterator
from functools import partial

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.nn.formats import Dense, Factored, LowRank

_RANKS = 96  # about so many are offered, at even steps
RUN = 32
"""Integer products are fastest at ranks that are multiples of this."""


class TruncatedSVD(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.budget is not None and config.bits is None

    def costs(self, slot: Slot) -> Iterator[int]:
        yield LowRank.size(slot.shape, 1)

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        step = max(1, min(slot.shape) // _RANKS)
        ranks = [*range(1, step), *range(step, min(slot.shape), step)]
        if slot.weight.dtype.itemsize < 4:
            # On a CPU, torch compiles and keeps a kernel for every shape of a half-precision
            # product. Hundreds of different ranks would take more memory than they save.
            ranks = aligned_ranks(slot.shape)
        for rank in ranks:
            cost, loss = LowRank.size(slot.shape, rank), block.svd.loss_increases[rank]
            yield Candidate(cost, loss, partial(_low_rank, rank), rank=rank)


class PlainFactors(Method):
    """For a budget whose result will be rounded. `LowRank`'s pivoted factors would round badly."""

    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.budget is not None and config.bits is not None

    def costs(self, slot: Slot) -> Iterator[int]:
        yield sum(slot.shape)

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        for rank in aligned_ranks(slot.shape):
            loss = block.svd.loss_increases[rank]
            yield Candidate(rank * sum(slot.shape), loss, partial(_factors, rank), rank=rank)


def aligned_ranks(shape: tuple[int, int]) -> list[int]:
    """Multiples of `RUN`, or of a smaller step in a narrow matrix, and the powers of 2 below."""
    step = next(step for step in (RUN, 16, 8, 4, 2, 1) if 8 * step <= min(shape) or step == 1)
    return [*(rank for rank in (1, 2, 4, 8, 16) if rank < step), *range(step, min(shape) + 1, step)]


def _low_rank(rank: int, block: Block) -> LowRank:
    return LowRank.from_factors(
        *block.truncated(rank), block.svd.input_scales, for_dtype=block.dtype
    )


def _factors(rank: int, block: Block) -> Factored:
    """With each column of the left factor as large as its row of the right one, to train well."""
    left, right = block.truncated(rank)
    balance = (left.square().mean(0) / right.square().mean(1)).pow(0.25).nan_to_num(1, 1, 1)
    balance = balance.where(balance > 0, 1)
    return Factored([Dense(left / balance)], Dense(right * balance[:, None]))
