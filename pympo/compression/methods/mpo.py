"""True MPOs, fitted by alternating least squares (ALS) where they have a chance against low rank.

Fitting is costly, and in pretrained models it nearly always loses. So a block is tried only if its
entanglement says that it is clearly like an MPO, or while the trials stay a small part of the run.
"""

from bisect import bisect
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import count, pairwise, product
from math import inf

import numpy as np
import torch
from torch import Tensor

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.fitting import contracted, fit_cores
from pympo.compression.methods.base import Candidate, Method
from pympo.nn.formats import GaugeFixedMPO, LowRank
from pympo.tensor.decompose import squared_singular_values, unfoldings
from pympo.tensor.layout import Layout, balanced_layout, choose_layout, low_rank_layout

_LADDER = (0, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8)
"""The sizes at which a layout is fitted, as shares of the dense size."""
_RUNGS = (0, 1 / 8, 3 / 8, 7 / 8)
"""The same for a stated layout."""
_HIGHEST_START = 1 / 2  # an MPO that loses to low rank here rarely wins above
_MARGIN = 1.05  # a ladder ends where the MPO raises the loss so many times as much as low rank
_MOST_GAINED_BY_ALS = 2.5  # the factor by which it lowers the loss increase of TT-SVD
_CLEARLY_BETTER = 0.7  # an MPO's size or squared error over that of low rank
_TRIAL_SWEEPS = 3
_TRIAL_SHARE = 0.05  # of the run's multiplications, for trials that are likely to lose
_FREE_TRIALS = 1e11  # multiplications: a few seconds, in which a small model is tried whole


class AlternatingLeastSquares(Method):
    def __init__(self, config: CompressionConfig) -> None:
        super().__init__(config)
        self._size_ratios: dict[Slot, float] = {}
        self._spare = 0.0  # multiplications, for trials that lose

    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.budget is not None

    def costs(self, slot: Slot) -> Iterator[int]:
        return (_cost(self.config, layout, 1) for layout in _layouts(slot))

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        """Bond 1, which counts as losing everything."""
        if layouts := _layouts(slot):
            self._size_ratios[slot] = _size_ratio(block.matrix, layouts)
        return (_candidate(self.config, each, 1, block.svd.loss_increases[0]) for each in layouts)

    def shortlist(self, slots: Sequence[Slot], work: Mapping[Slot, float]) -> Iterator[Slot]:
        """Cores have no integer products, so only clear cases are tried if `bits` is given."""
        self._spare = spare = max(_FREE_TRIALS, _TRIAL_SHARE * sum(work.values()))
        for slot in sorted(self._size_ratios, key=self._size_ratios.__getitem__):
            needed = sum(_trial_work(layout) for layout in _layouts(slot))
            if self._is_clear(slot):
                yield slot
            elif slot in work and needed <= spare and self.config.bits is None:
                spare -= needed
                yield slot

    def refine(
        self, slot: Slot, block: Block, rivals: Sequence[Candidate], cost: int
    ) -> Iterator[Candidate]:
        """MPOs of about that cost, then larger and smaller while they keep up with the rivals."""
        dense = slot.entries

        @cache
        def trial(layout: Layout, chi: int) -> Candidate:
            return _candidate(self.config, layout, chi, _trial(self.config, block, layout, chi))

        size = min(cost, _HIGHEST_START * dense)
        start = bisect(_LADDER, size / dense) - 1
        ladders = _LADDER[start:], _LADDER[start::-1]
        for layout, shares in product(_within_reach(slot, block, size), ladders):
            for share in shares:
                if self._spare < 0 and not self._is_clear(slot):
                    return
                yield (tried := trial(layout, _largest_chi(layout, share * dense)))
                losses = (rival.loss_increase for rival in rivals if rival.cost <= tried.cost)
                best = min(losses, default=inf)
                self._spare -= _trial_work(layout) if tried.loss_increase >= best else 0
                if tried.loss_increase > _MARGIN * best:
                    break

    def _is_clear(self, slot: Slot) -> bool:
        return self._size_ratios[slot] < _CLEARLY_BETTER


class StatedLayout(Method):
    """The only method for a block whose layout the user stated. It offers every bond.

    A few bonds are fitted. Between them the loss increase is interpolated, as a function of the
    Σ σ² that a bond discards, so that a sudden fall of the spectrum is not missed.
    """

    @classmethod
    def applies(cls, config: CompressionConfig) -> bool:
        return config.budget is not None and config.states_layouts

    def serves(self, slot: Slot) -> bool:
        return slot.layout is not None

    def costs(self, slot: Slot) -> Iterator[int]:
        assert slot.layout is not None
        yield _cost(self.config, slot.layout, 1)

    def propose(self, slot: Slot, block: Block) -> Iterator[Candidate]:
        """Bond 1, which counts as losing everything."""
        assert slot.layout is not None
        yield _candidate(self.config, slot.layout, 1, block.loss_of_zero)

    def shortlist(self, slots: Sequence[Slot], work: Mapping[Slot, float]) -> Sequence[Slot]:
        return slots

    def refine(
        self, slot: Slot, block: Block, rivals: Sequence[Candidate], cost: int
    ) -> Iterator[Candidate]:
        layout = slot.layout
        assert layout is not None
        squares = list(map(squared_singular_values, unfoldings(block.matrix, layout)))

        def discarded(chi: int) -> float:
            return sum(float(each[chi:].clamp(min=0).sum()) for each in squares)

        tried = sorted({_largest_chi(layout, share * slot.entries) for share in _RUNGS})[::-1]
        losses = [_trial(self.config, block, layout, chi) for chi in tried]
        chis = range(1, tried[0] + 1)
        estimates = np.interp(list(map(discarded, chis)), list(map(discarded, tried)), losses)
        return map(partial(_candidate, self.config, layout), chis, estimates.tolist())


def _candidate(config: CompressionConfig, layout: Layout, chi: int, loss: float) -> Candidate:
    build = partial(_fitted, layout, chi, config.sweeps)
    return Candidate(_cost(config, layout, chi), loss, build, full_covariance=True)


def _trial(config: CompressionConfig, block: Block, layout: Layout, chi: int) -> float:
    """The loss increase after a few sweeps."""
    matrix, fisher = block.matrix, block.fisher
    assert fisher is not None
    cores = fit_cores(matrix, fisher.inputs, layout, chi, min(config.sweeps, _TRIAL_SWEEPS))
    return fisher.loss_increase(matrix - contracted(cores, matrix))


def _fitted(layout: Layout, chi: int, sweeps: int, block: Block) -> GaugeFixedMPO:
    assert block.fisher is not None
    cores = fit_cores(block.matrix, block.fisher.inputs, layout, chi, sweeps)
    return GaugeFixedMPO.from_cores(cores, (layout.out_features, layout.in_features))


def _layouts(slot: Slot) -> list[Layout]:
    """The matrix's default layout, and the balanced one on two sites."""
    default = slot.weight.layout if slot.is_whole else choose_layout(*slot.shape)
    two_sites = balanced_layout(*slot.shape, sites=2)
    layouts = dict.fromkeys([default, two_sites])
    return [layout for layout in layouts if layout != low_rank_layout(*slot.shape)]


def _trial_work(layout: Layout) -> float:
    """About the multiplications of one trial: SVDs of the unfoldings, and the sweeps."""
    entries, steps = layout.out_features * layout.in_features, 8 * _TRIAL_SWEEPS
    return (layout.sites - 1) * entries * (50 * entries**0.5 + steps * layout.in_features)


def _size_ratio(matrix: Tensor, layouts: Sequence[Layout]) -> float:
    """An MPO's size over that of low rank, with every bond at its effective rank."""
    sizes = (
        layout.parameters([_effective_rank(each) for each in unfoldings(matrix, layout)])
        for layout in layouts
    )
    return min(sizes) / (_effective_rank(matrix) * sum(matrix.shape))


def _effective_rank(matrix: Tensor) -> int:
    """‖M‖⁴ / ‖M Mᵀ‖², the exponential of the Rényi-2 entropy, by Hutchinson's estimator."""
    probes = torch.randn(len(matrix), 32, generator=torch.Generator().manual_seed(0)).to(matrix)
    scale = float(matrix.norm()) or 1.0
    purity = float((matrix @ (matrix.T @ probes / scale) / scale).square().sum()) / 32
    return max(1, round(1 / purity)) if purity else 1


def _within_reach(slot: Slot, block: Block, size: float) -> Iterator[Layout]:
    """The layouts in which an MPO of this size could beat low rank. Nothing is fitted.

    Singular values bound the share of the matrix that any MPO must lose. That share has to be
    within ALS's reach of the share of the loss that low rank leaves, or else the matrix has to be
    clearly more like an MPO than like a matrix of low rank.
    """
    losses = block.svd.loss_increases
    rank = bisect(range(1, min(slot.shape)), size, key=partial(LowRank.size, slot.shape))
    bar = max(
        _MOST_GAINED_BY_ALS * losses[rank] / (losses[0] or 1),
        _CLEARLY_BETTER * _lost_share(block.matrix, rank),
    )
    for layout in _layouts(slot):
        bonds = layout.clamp(_largest_chi(layout, size))
        cuts = zip(unfoldings(block.matrix, layout), bonds, strict=True)
        if all(_lost_share(unfolding, bond) <= bar for unfolding, bond in cuts):
            yield layout


def _cost(config: CompressionConfig, layout: Layout, chi: int) -> int:
    """Cores that are rounded afterwards do not keep their gauge fixed."""
    return layout.parameters(layout.clamp(chi)) if config.bits else _size(layout, chi)


def _size(layout: Layout, chi: int) -> int:
    return GaugeFixedMPO.size(layout, layout.clamp(chi))


def _largest_chi(layout: Layout, parameters: float) -> int:
    sizes = pairwise(_size(layout, chi) for chi in count(1))
    return next(chi for chi, (now, then) in enumerate(sizes, 1) if not now < then <= parameters)


def _lost_share(matrix: Tensor, rank: int) -> float:
    """The share of ‖M‖² that lies beyond the first singular values."""
    squares = squared_singular_values(matrix)
    return max(0.0, float(squares[rank:].sum()) / (float(squares.sum()) or 1) - 1e-6)
