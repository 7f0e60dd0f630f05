"""What a compression method is: something that proposes candidates for a block."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.nn.formats import WeightFormat


@dataclass(frozen=True)
class Candidate:
    cost: int
    """In parameters under a budget, and in bytes otherwise."""
    loss_increase: float
    """The predicted tr(Eᵀ G E C) of its error E."""
    build: Callable[[Block], WeightFormat] | None = None
    """Makes the format, if this candidate is chosen. None leaves the block as it is."""
    full_covariance: bool = False
    """Whether `build` needs C and G in full."""
    rank: int = 0
    """If it is a truncation of the block's SVD, from which its output error then follows."""


class Method:
    """The allocator asks every method in two rounds.

    In the first, `propose` gives the candidates that are cheap to judge, for every block. In the
    second, `refine` gives costly ones, for the blocks that `shortlist` has picked.
    """

    def __init__(self, config: CompressionConfig) -> None:
        self.config = config

    def serves(self, slot: Slot) -> bool:
        return slot.layout is None

    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        raise NotImplementedError

    def costs(self, slot: Slot) -> Iterable[int]:
        """Of its smallest candidates, so that an impossible goal is refused before any work."""
        return ()

    def propose(self, slot: Slot, block: Block) -> Iterable[Candidate]:
        return ()

    def shortlist(self, slots: Sequence[Slot], work: Mapping[Slot, float]) -> Iterable[Slot]:
        """The slots that are worth a second round.

        `work` has the slots whose full statistics are at hand, each with about the multiplications
        that it has taken so far. Any other slot needs another pass over the calibration data.
        """
        return ()

    def refine(
        self, slot: Slot, block: Block, rivals: Sequence[Candidate], cost: int
    ) -> Iterable[Candidate]:
        """More candidates near `cost`, which is what the first round gave the slot."""
        return ()
