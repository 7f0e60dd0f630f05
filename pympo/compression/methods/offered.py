"""The candidates that formats offer themselves, through `WeightFormat.approximations`.

This is how a new format joins a budget or a size without a method of its own: it only says how it
would approximate a matrix, and its errors are weighed here.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate, Method
from pympo.nn.formats.base import FORMATS, WeightFormat


class OfferedByFormats(Method):
    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.bits is None and bool(_offering())

    def shortlist(self, slots: Sequence[Slot], work: Mapping[Slot, float]) -> Sequence[Slot]:
        return slots

    def refine(
        self, slot: Slot, block: Block, rivals: Sequence[Candidate], cost: int
    ) -> Iterator[Candidate]:
        assert block.fisher is not None
        config = self.config
        for kind in _offering():
            for index, form in enumerate(kind.approximations(block.matrix)):
                size = config.prices.module(form) if config.counts_bytes else form.parameter_count
                loss = block.fisher.loss_increase(block.matrix - form.matrix())
                yield Candidate(size, loss, partial(_again, kind, index), full_covariance=True)


def _offering() -> list[type[WeightFormat]]:
    return [kind for kind in FORMATS.values() if "approximations" in vars(kind)]


def _again(kind: type[WeightFormat], index: int, block: Block) -> WeightFormat:
    """Only the chosen approximation is made again, so that the others need not be kept."""
    return next(islice(kind.approximations(block.matrix), index, None))
