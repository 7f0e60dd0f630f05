"""A dense matrix in a few bits, rounded with error feedback."""

from collections.abc import Iterator
from functools import partial

from torch import Tensor

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.compression.rounding import ErrorFeedback, rounded_bytes
from pympo.nn.formats import Quantised

_SAMPLED_ROWS = 512
_CLIPPING_LOSS = {4: 1.1, 3: 1.3, 2: 2.0}
"""Feedback drives values past the ends of a coarse grid, which the pivots do not foresee."""
_INT8_LOSS = {6: 1.5, 5: 1.3}
"""Within int8, such a grid has only two or four sizes of step for the groups of a row."""


class GPTQ(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.size is not None

    def costs(self, slot: Slot) -> Iterator[int]:
        config = self.config
        return (rounded_bytes(config.prices, slot.shape, bits) for bits in config.precisions)

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        config = self.config
        between = (6, 5) if config.is_encoder_decoder and not (config.bits or slot.is_table) else ()
        return (rounded(config, slot, block, bits) for bits in (*config.precisions, *between))


def rounded(config: CompressionConfig, slot: Slot, block: Block, bits: int) -> Candidate:
    in_int8 = config.in_int8(slot.weight)
    loss = predicted_loss(block.feedback, block.matrix, block.row_weights, bits)
    loss *= _INT8_LOSS.get(bits, 1.0) if in_int8 else 1.0
    build = partial(_round, bits, in_int8)
    return Candidate(rounded_bytes(config.prices, slot.shape, bits), loss, build)


def predicted_loss(feedback: ErrorFeedback, matrix: Tensor, shares: Tensor, bits: int) -> float:
    """The loss increase of rounding, from a sample of the rows. `shares` is the diagonal of G."""
    every = max(1, len(matrix) // _SAMPLED_ROWS)
    sample = matrix[::every].float()
    errors = (feedback.nearest(sample, bits).matrix() - sample).square() @ feedback.pivots
    weighted = float(errors.to(shares) @ shares[::every]) / (float(shares[::every].sum()) or 1.0)
    return _CLIPPING_LOSS.get(bits, 1.0) * feedback.scale * weighted * float(shares.sum())


def _round(bits: int, in_int8: bool, block: Block) -> Quantised:
    return block.feedback.round(block.matrix, bits, in_int8=in_int8)
