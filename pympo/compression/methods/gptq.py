"""A dense matrix in a few bits, rounded with error feedback."""

from collections.abc import Iterator
from functools import partial

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.compression.rounding import rounded_bytes
from pympo.nn.formats import Quantised

_SAMPLED_ROWS = 512
_CLIPPING_LOSS = {8: 1.0, 4: 1.1, 3: 1.3, 2: 2.0}
"""Feedback drives values past the ends of a coarse grid, which the pivots do not foresee."""


class GPTQ(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.size is not None

    def costs(self, slot: Slot) -> Iterator[int]:
        return (rounded_bytes(slot.shape, bits) for bits in self.config.precisions)

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        in_int8 = self.config.in_int8(slot.weight)
        return (rounded(slot, block, bits, in_int8) for bits in self.config.precisions)


def rounded(slot: Slot, block: Block, bits: int, in_int8: bool = False) -> Candidate:
    """Its loss increase is estimated from a sample of the rows."""
    every = max(1, slot.shape[0] // _SAMPLED_ROWS)
    sample, feedback, shares = block.matrix[::every], block.feedback, block.row_weights
    errors = (feedback.nearest(sample, bits).matrix() - sample).square() @ feedback.pivots
    weighted = float(errors.to(shares) @ shares[::every]) / (float(shares[::every].sum()) or 1.0)
    loss = _CLIPPING_LOSS[bits] * feedback.scale * weighted * float(shares.sum())
    return Candidate(rounded_bytes(slot.shape, bits), loss, partial(_round, bits, in_int8))


def _round(bits: int, in_int8: bool, block: Block) -> Quantised:
    return block.feedback.round(block.matrix, bits, in_int8=in_int8)
