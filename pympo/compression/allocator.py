"""Choosing a format for every weight, so that a limited size does the most good."""

from collections.abc import Iterable, Iterator, Sequence
from math import prod
from statistics import median

import torch

from pympo.compression.allocation import allocate
from pympo.compression.blocks import Block, Slot
from pympo.compression.calibration import Calibration, Statistics
from pympo.compression.config import CompressionConfig
from pympo.compression.fisher import KroneckerFisher
from pympo.compression.fitting import Fit, accepted, unchanged
from pympo.compression.methods import METHODS, Candidate
from pympo.nn.formats import Bands, Dense
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64

Choices = dict[Slot, Candidate]
Measured = tuple[Weight, Statistics | None, dict[Slot, Block]]


class BudgetAllocator:
    """Collects the methods' candidates, solves a knapsack over them, and builds those it chose."""

    def __init__(
        self, weights: Sequence[Weight], calibration: Calibration, config: CompressionConfig
    ) -> None:
        self._calibration, self._config = calibration, config
        self._methods = [method(config) for method in METHODS if method.applies(config)]
        self._slots = {weight: self._slots_of(weight) for weight in weights}
        self._candidates: dict[Slot, list[Candidate]] = {}
        self._typical_loss = 1.0  # of losing a weight whole, for each of its entries

    def smallest(self) -> int:
        """The least that the weights can cost together. It needs no calibration."""
        return sum(
            min([slot.entries, *(cost for method in self._methods for cost in method.costs(slot))])
            for slots in self._slots.values()
            for slot in slots
        )

    @torch.no_grad()
    def spend(self, allowance: int) -> dict[Weight, Fit]:
        self.propose()
        self._refine(self.choose(allowance))
        chosen = self.choose(allowance)
        in_full = {slot.weight for slot, each in chosen.items() if each.full_covariance}
        fits = {}
        for full in (False, True):
            weights = [weight for weight in self._slots if (weight in in_full) == full]
            for weight, stats, blocks in self._measure(weights, full, "Fitting"):
                fits[weight] = self._fit(weight, stats, blocks, chosen)
        return fits

    def propose(self) -> None:
        """The first round. A weight that the data miss is judged like a typical one."""
        losses, unreached = [], []
        for weight, stats in self._calibration.measure(self._slots, False, "Weighing formats"):
            if stats is None:
                unreached.append(weight)
            else:
                losses.append(self._collect(weight, stats.blocks()) / prod(weight.shape))
        self._typical_loss = median(losses or [1.0]) or 1.0
        for weight in unreached:
            self._collect(weight, self._uncalibrated_blocks(weight))

    def choose(self, allowance: float) -> Choices:
        chosen = allocate(list(self._candidates.values()), allowance)
        return dict(zip(self._candidates, chosen, strict=True))

    def _collect(self, weight: Weight, blocks: list[Block]) -> float:
        """Gather a weight's candidates. Returns the loss increase of losing it whole."""
        for slot, block in zip(self._slots[weight], blocks, strict=True):
            kept = Candidate(
                min(slot.entries, weight.parameters) if slot.is_whole else slot.entries, 0
            )
            proposed = (each for method in self._methods for each in method.propose(slot, block))
            self._candidates[slot] = [
                kept,
                *(each for each in proposed if each.cost < slot.entries),
            ]
        return sum(block.svd.loss_increases[0] for block in blocks)

    def _refine(self, chosen: Choices) -> None:
        work = {
            slot: slot.entries * (2 * positions + 20 * min(slot.shape))
            for weight, positions in self._calibration.at_hand(list(self._slots)).items()
            for slot in self._slots[weight]
        }
        for method in self._methods:
            shortlist = set(method.shortlist(list(chosen), work))
            weights = dict.fromkeys(slot.weight for slot in chosen if slot in shortlist)
            for _, _, blocks in self._measure(weights, True, "Trying fitted formats"):
                for slot in (slot for slot in blocks if slot in shortlist):
                    rivals = self._candidates[slot]
                    found = list(method.refine(slot, blocks[slot], rivals, chosen[slot].cost))
                    rivals += [each for each in found if each.cost < slot.entries]

    def _fit(
        self, weight: Weight, stats: Statistics | None, blocks: dict[Slot, Block], chosen: Choices
    ) -> Fit:
        pairs = [(block, chosen[slot]) for slot, block in blocks.items()]
        if all(choice.build is None for _, choice in pairs):
            return unchanged(weight, "worth its size")
        if sum(choice.cost for _, choice in pairs) >= weight.parameters:
            return unchanged(weight, "would not shrink")
        formats = [
            Dense(block.matrix)
            if choice.build is None
            else choice.build(block).to(block.matrix.dtype).to(block.matrix.device)
            for block, choice in pairs
        ]
        if len(pairs) > 1:
            bands = Bands([block.rows for block, _ in pairs if block.rows is not None], formats)
            return accepted(weight, bands, bands.matrix(), stats, None)
        ((block, choice),), approximation, output_error = pairs, formats[0].matrix(), None
        if stats is not None and block.fisher is not None:
            output_error = block.fisher.output_error(block.matrix - approximation, block.matrix)
        elif stats is not None:
            output_error = block.svd.output_error(choice.rank)
        return accepted(weight, formats[0], approximation, stats, output_error)

    def _measure(self, weights: Iterable[Weight], full: bool, stage: str) -> Iterator[Measured]:
        for weight, stats in self._calibration.measure(weights, full, stage):
            blocks = self._uncalibrated_blocks(weight) if stats is None else stats.blocks()
            yield weight, stats, dict(zip(self._slots[weight], blocks, strict=True))

    def _uncalibrated_blocks(self, weight: Weight) -> list[Block]:
        matrix, banding = weight.matrix(), self._calibration.tables.get(weight)
        norms = in_float64(matrix.square().sum(1))
        shares = torch.ones_like(norms) if banding is None else banding.prior().to(norms)
        shares *= self._typical_loss * matrix.numel() / (float(shares @ norms) or 1.0)
        if banding is None:
            return [Block(matrix, KroneckerFisher(None, shares))]
        return banding.cut(matrix, shares, None)

    def _slots_of(self, weight: Weight) -> list[Slot]:
        (rows, width), banding = weight.shape, self._calibration.tables.get(weight)
        heights = [rows] if banding is None else banding.heights
        return [Slot(weight, k, (n, width), banding is not None) for k, n in enumerate(heights)]
