"""Rounding alone: every weight keeps its bands and its rank, and only loses bits."""

from collections.abc import Iterator
from functools import partial

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.compression.methods.gptq import rounded
from pympo.compression.methods.rounded_low_rank import Precisions, rounded_factors
from pympo.nn.formats import Factored, LowRank


class RoundingAlone(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.only_rounds

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        bits, current = self.config.precisions[0], slot.current
        in_int8 = self.config.in_int8(slot.weight)
        if isinstance(current, Factored | LowRank):
            rank = current.factors()[0].shape[1]
            centred = isinstance(current, Factored) and len(current.offset) > 0
            if rank * sum(slot.shape) < slot.entries:
                right = 8 if slot.is_table else bits
                plan = Precisions(((rank, bits),), right, slot.is_table, centred)
                cost = plan.cost(self.config.prices, slot.shape)
                yield Candidate(cost, 0.0, partial(rounded_factors, plan, in_int8))
                return
        yield rounded(self.config, slot, block, bits)
