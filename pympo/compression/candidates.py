"""The forms that one matrix could take, each with its size and its predicted harm."""

from bisect import bisect
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import count, pairwise, product
from math import inf, prod

import torch
from torch import Tensor

from pympo.compression.fitting import contracted, fit_cores
from pympo.compression.harm import Metric, Spectrum
from pympo.compression.statistics import Part
from pympo.mpo.interleaving import interleave
from pympo.mpo.layout import Layout, balanced_modes, choose_layout, low_rank_layout
from pympo.nn.formats import GaugeFixedMPO, LowRank

_RANKS = 96  # about so many are offered, at even steps
_LADDER = (0, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8)
"""The sizes at which a layout is fitted, as shares of the dense size."""
_HIGHEST_START = 1 / 2  # an MPO that loses to low rank here rarely wins above
_MARGIN = 1.05  # a ladder ends where the layout does over this many times the harm of low rank
_MOST_GAINED_BY_ALS, _SURELY_GAINED = 2.5, 1.5
"""The factor by which it lowers the harm. A trial that needs another pass of data must be sure."""
_CLEARLY_BETTER = 0.7  # an MPO's squared error over that of low rank, both unweighted


@dataclass(frozen=True)
class Candidate:
    layout: Layout | None
    """None is the matrix as it is."""
    chi: int
    parameters: int
    harm: float
    """The predicted rise of the loss, up to a factor that all layers share."""


def mpo_layouts(default: Layout) -> list[Layout]:
    """The matrix's default layout, and the balanced one on two sites."""
    shape = default.out_features, default.in_features
    two_sites = choose_layout(*shape, out_modes=balanced_modes(shape[0], 2))
    layouts = dict.fromkeys([default, two_sites])
    return [layout for layout in layouts if layout != low_rank_layout(*shape)]


def smallest_size(shape: tuple[int, int], layouts: Iterable[Layout]) -> int:
    """The size of the smallest candidate, known without fitting any."""
    return min(prod(shape), LowRank.size(shape, 1), *(_size(layout, 1) for layout in layouts))


def quick_candidates(
    shape: tuple[int, int], spectrum: Spectrum, layouts: Iterable[Layout]
) -> list[Candidate]:
    """Those that need no ALS: low rank, and bond 1, which counts as losing everything."""
    step = max(1, min(shape) // _RANKS)
    ranks = {*range(1, step), *range(step, min(shape), step)}
    found = [
        Candidate(low_rank_layout(*shape), rank, LowRank.size(shape, rank), spectrum.harms[rank])
        for rank in sorted(ranks)
    ]
    found += [Candidate(each, 1, _size(each, 1), spectrum.harms[0]) for each in layouts]
    return [candidate for candidate in found if candidate.parameters < prod(shape)]


def hopeful_layouts(part: Part, layouts: Iterable[Layout], near: int) -> list[Layout]:
    """Those in which an MPO of about `near` parameters could beat low rank. Nothing is fitted.

    Singular values bound the share of the matrix that any MPO must lose. That share has to be
    within ALS's reach of the share of the harm that low rank leaves, or else the matrix has to be
    clearly more like an MPO than like a matrix of low rank.
    """
    matrix, spectrum = part.matrix, part.spectrum
    shape = len(matrix), matrix.shape[1]
    size = min(near, _HIGHEST_START * matrix.numel())
    rank = bisect(range(1, min(shape)), size, key=lambda rank: LowRank.size(shape, rank))
    bar = max(
        (_SURELY_GAINED if part.metric is None else _MOST_GAINED_BY_ALS)
        * spectrum.harms[rank]
        / (spectrum.harms[0] or 1),
        _CLEARLY_BETTER * _lost_share(matrix, rank),
    )

    def could_win(layout: Layout) -> bool:
        tensor, bonds = interleave(matrix, layout), layout.clamp(_largest_chi(layout, size))
        return all(
            _lost_share(tensor.reshape(prod(tensor.shape[: 2 * site]), -1), bond) <= bar
            for site, bond in enumerate(bonds, start=1)
        )

    return list(filter(could_win, layouts))


def fitted_candidates(
    matrix: Tensor,
    metric: Metric,
    layouts: Iterable[Layout],
    rivals: list[Candidate],
    near: int,
    sweeps: int,
) -> list[Candidate]:
    """MPOs of about `near` parameters, then larger and smaller while they keep up with `rivals`."""
    dense = matrix.numel()

    @cache
    def trial(layout: Layout, chi: int) -> Candidate:
        cores = fit_cores(matrix, metric.inputs, layout, chi, sweeps)
        harm = metric.harm(matrix - contracted(cores, matrix))
        return Candidate(layout, chi, _size(layout, chi), harm)

    start = bisect(_LADDER, min(near / dense, _HIGHEST_START)) - 1
    found = []
    for layout, shares in product(layouts, (_LADDER[start:], _LADDER[start::-1])):
        for share in shares:
            found.append(tried := trial(layout, _largest_chi(layout, share * dense)))
            harms = (c.harm for c in rivals if c.parameters <= tried.parameters)
            if tried.harm > _MARGIN * min(harms, default=inf):
                break
    return [candidate for candidate in found if candidate.parameters < dense]


def _size(layout: Layout, chi: int) -> int:
    return GaugeFixedMPO.size(layout, layout.clamp(chi))


def _largest_chi(layout: Layout, parameters: float) -> int:
    sizes = pairwise(_size(layout, chi) for chi in count(1))
    return next(chi for chi, (now, then) in enumerate(sizes, 1) if not now < then <= parameters)


def _lost_share(matrix: Tensor, rank: int) -> float:
    """The share of ‖M‖² that lies beyond the first singular values."""
    gram = matrix @ matrix.T if len(matrix) <= matrix.shape[1] else matrix.T @ matrix
    squares = torch.linalg.eigvalsh(gram.cpu()).flip(0)
    return max(0.0, float(squares[rank:].sum()) / (float(squares.sum()) or 1) - 1e-6)
