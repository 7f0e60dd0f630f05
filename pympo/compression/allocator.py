"""Choosing a format for every weight, so that a limited size does the most good."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from math import prod
from statistics import median
from typing import Any

import torch

from pympo.compression.allocation import allocate
from pympo.compression.blocks import Block, Slot
from pympo.compression.calibration import Calibration, Statistics
from pympo.compression.config import CompressionConfig
from pympo.compression.cores import CoreRounding, Precision, core_roundings
from pympo.compression.fisher import KroneckerFisher
from pympo.compression.fitting import KEPT, NO_GAIN, Fit, accepted, unchanged
from pympo.compression.methods import METHODS, Candidate, Method
from pympo.nn.formats import Bands, Dense, GaugeFixedFormat
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64
from pympo.tensor.layout import Layout

Choices = dict[Slot, Candidate]
Measured = tuple[Weight, Statistics | None, dict[Slot, Block]]


class BudgetAllocator:
    """Collects the methods' candidates, solves a knapsack over them, and builds those it chose."""

    def __init__(
        self,
        weights: Sequence[Weight],
        calibration: Calibration,
        config: CompressionConfig,
        layouts: Mapping[Weight, Layout],
    ) -> None:
        self._calibration, self._config = calibration, config
        self._methods = [method(config) for method in METHODS if method.applies(config)]
        self._slots = {weight: self._slots_of(weight, layouts.get(weight)) for weight in weights}
        self._candidates: dict[Slot, list[Candidate]] = {}
        self.prices = config.prices
        slots = (slot for own in self._slots.values() for slot in own if config.counts_bytes)
        self._cores = core_roundings(slots, config)
        """These slots have no candidates. Each of their cores has precisions instead."""
        self._precisions: dict[CoreRounding, list[list[Precision]]] = {}
        self._typical_loss = 1.0  # of losing a weight whole, for each of its entries

    def cost(self) -> int:
        """What the weights cost together as they are."""
        if self._config.counts_bytes:
            return self.prices.weights(*self._slots)
        return sum(map(self._cost_of, self._slots))

    def smallest(self) -> int:
        """The least that the weights can cost together. It needs no calibration."""
        matrices = sum(
            min([self._kept(slot), *(c for m in self._methods_for(slot) for c in m.costs(slot))])
            for slots in self._slots.values()
            for slot in slots
            if slot not in self._cores
        )
        return self._indices() + matrices + sum(c.smallest() for c in set(self._cores.values()))

    @torch.no_grad()
    def spend(self, allowance: int) -> dict[Weight, Fit]:
        self.propose()
        self._refine(self.choose(allowance))
        chosen, fits = self.choose(allowance), {}
        in_full = {slot.weight for slot, each in chosen.items() if each.full_covariance}
        for full in (False, True):
            weights = [weight for weight in self._slots if (weight in in_full) == full]
            for weight, stats, blocks in self._measure(weights, full, "Fitting"):
                fits[weight] = self._fit(weight, stats, blocks, chosen)
                if stats is None and self._calibration.has_data:
                    fits[weight] = fits[weight].unreached()
        return fits

    @torch.no_grad()
    def propose(self, inspect: Callable[[Slot, Block], None] | None = None) -> None:
        """The first round. A weight that the data miss is judged like a typical one."""

        def collect(weight: Weight, blocks: list[Block]) -> float:
            for slot, block in zip(self._slots[weight], blocks, strict=True):
                if slot in self._cores:
                    self._cores[slot].observe(slot, block)
                else:
                    self._candidates[slot] = [Candidate(self._kept(slot), 0.0)]
                for method in self._methods_for(slot):
                    self._add(slot, method.propose(slot, block))
                if inspect is not None:
                    inspect(slot, block)
            return sum(block.loss_of_zero for block in blocks) / prod(weight.shape)

        losses, unreached = [], []
        for weight, stats in self._calibration.measure(self._slots, False, "Weighing formats"):
            if stats is None:
                unreached.append(weight)
            else:
                losses.append(collect(weight, stats.blocks()))
        self._typical_loss = median(losses or [1.0]) or 1.0
        for weight in unreached:
            collect(weight, self._uncalibrated_blocks(weight))
        for cores in dict.fromkeys(self._cores.values()):
            self._precisions[cores] = cores.precisions(self._typical_loss)

    def choose(self, allowance: float) -> Choices:
        options: list[Any] = [*self._candidates.values(), *chain(*self._precisions.values())]
        allowance -= self._indices() + sum(cores.structure for cores in self._precisions)
        picks = iter(allocate(options, allowance))
        chosen = {slot: next(picks) for slot in self._candidates}
        for cores, precisions in self._precisions.items():
            chosen |= cores.candidates([next(picks) for _ in precisions])
        return chosen

    def _refine(self, chosen: Choices) -> None:
        work = {
            slot: slot.entries * (2 * positions + 20 * min(slot.shape))
            for weight, positions in self._calibration.at_hand(list(self._slots)).items()
            for slot in self._slots[weight]
        }
        for method in self._methods:
            served = [slot for slot in chosen if method in self._methods_for(slot)]
            shortlist = set(method.shortlist(served, work))
            weights = dict.fromkeys(slot.weight for slot in chosen if slot in shortlist)
            for _, _, blocks in self._measure(weights, True, "Trying MPOs"):
                for slot in (slot for slot in blocks if slot in shortlist):
                    rivals = self._candidates[slot]
                    self._add(slot, method.refine(slot, blocks[slot], rivals, chosen[slot].cost))

    def _methods_for(self, slot: Slot) -> list[Method]:
        return [
            method for method in self._methods if slot not in self._cores and method.serves(slot)
        ]

    def _add(self, slot: Slot, candidates: Iterable[Candidate]) -> None:
        self._candidates[slot] += [each for each in candidates if each.cost < self._dense(slot)]

    def _cost_of(self, weight: Weight) -> int:
        if self._config.counts_bytes:
            return self.prices.weights(weight)
        return weight.parameters + (_pivots(weight) if self._config.bits else 0)

    def _indices(self) -> int:
        """What it costs to say in which band each row of a table lies."""
        if not self._config.counts_bytes:
            return 0
        return sum(b.index_bytes(self.prices.entry) for b in self._calibration.tables.values())

    def _dense(self, slot: Slot) -> int:
        if not self._config.counts_bytes:
            return slot.entries
        return self.prices.tensors(torch.empty(slot.shape, dtype=slot.weight.dtype, device="meta"))

    def _kept(self, slot: Slot) -> int:
        if slot.is_whole:
            return min(self._dense(slot), self._cost_of(slot.weight))
        if slot.current is not None:
            return self.prices.module(slot.current)
        return self._dense(slot)

    def _fit(
        self, weight: Weight, stats: Statistics | None, blocks: dict[Slot, Block], chosen: Choices
    ) -> Fit:
        pairs = [(block, chosen[slot]) for slot, block in blocks.items()]
        if all(choice.build is None for _, choice in pairs):
            return unchanged(weight, KEPT)
        if sum(choice.cost for _, choice in pairs) >= self._cost_of(weight):
            return unchanged(weight, NO_GAIN)
        formats = [
            slot.current or Dense(block.matrix)
            if choice.build is None
            else choice.build(block).to(block.matrix.dtype).to(block.matrix.device)
            for slot, (block, choice) in zip(blocks, pairs, strict=True)
        ]
        if len(pairs) > 1:
            rows = [block.rows for block, _ in pairs if block.rows is not None]
            bands = Bands(None if self._calibration.tables[weight].in_order else rows, formats)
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
            return [Block(matrix, KroneckerFisher(None, shares), dtype=weight.dtype)]
        return banding.cut(matrix, shares, None)

    def _slots_of(self, weight: Weight, layout: Layout | None) -> list[Slot]:
        (rows, width), banding = weight.shape, self._calibration.tables.get(weight)
        heights = [rows] if banding is None else banding.heights
        formats: Any = [weight.form] if len(heights) == 1 else [None] * len(heights)
        if self._config.only_rounds and isinstance(weight.form, Bands):
            formats = weight.form.bands
        is_table = banding is not None
        return [
            Slot(weight, k, (n, width), is_table, formats[k], layout) for k, n in enumerate(heights)
        ]


def _pivots(weight: Weight) -> int:
    """The numbers that a fixed gauge leaves out, and that rounded factors and cores store."""
    parts = () if weight.form is None else weight.form.modules()
    fixed = (part for part in parts if isinstance(part, GaugeFixedFormat))
    return sum(bond**2 for part in fixed for bond in part.bonds)
