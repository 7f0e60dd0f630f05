"""Low rank: the truncated SVD in the Fisher metric, which is optimal and has a closed form."""

from collections.abc import Iterator
from functools import partial

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.nn.formats import LowRank

_RANKS = 96  # about so many are offered, at even steps


class TruncatedSVD(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.budget is not None

    def costs(self, slot: Slot) -> Iterator[int]:
        yield LowRank.size(slot.shape, 1)

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        step = max(1, min(slot.shape) // _RANKS)
        for rank in (*range(1, step), *range(step, min(slot.shape), step)):
            cost, loss = LowRank.size(slot.shape, rank), block.svd.loss_increases[rank]
            yield Candidate(cost, loss, partial(_low_rank, rank), rank=rank)


def _low_rank(rank: int, block: Block) -> LowRank:
    return LowRank.from_factors(*block.truncated(rank), block.svd.input_scales)
