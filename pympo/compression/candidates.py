"""The forms that one weight could take, each with its size and its predicted harm."""

from bisect import bisect
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import inf, prod

import torch
from torch import Tensor

from pympo.compression.fitting import Fitter, low_rank_layout
from pympo.mpo.layout import Layout, balanced_modes, choose_layout, largest_chi, size_at

_LADDER = (0, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8)
"""The sizes at which a layout is fitted, as shares of the dense size."""
_HIGHEST_START = 1 / 2  # an MPO that loses to low rank here rarely wins above
_MARGIN = 1.05  # a ladder ends where the layout does over this many times the harm of low rank


@dataclass(frozen=True)
class Candidate:
    layout: Layout | None
    """None is the dense matrix."""
    chi: int
    parameters: int
    harm: float
    """The predicted rise of the loss, up to a factor that all layers share."""


def mpo_layouts(default: Layout) -> list[Layout]:
    """The layer's default layout, and the balanced one on two sites."""
    shape = default.out_features, default.in_features
    two_sites = choose_layout(*shape, out_modes=balanced_modes(shape[0], 2))
    layouts = dict.fromkeys([default, two_sites])
    return [layout for layout in layouts if layout != low_rank_layout(*shape)]


def smallest_size(default: Layout) -> int:
    """The size of the smallest candidate, known without fitting any."""
    shape = default.out_features, default.in_features
    layouts = [low_rank_layout(*shape), *mpo_layouts(default)]
    return min(prod(shape), *(size_at([layout], 1) for layout in layouts))


def quick_candidates(fitter: Fitter, default: Layout, sensitivity: Tensor) -> list[Candidate]:
    """Those that need no ALS: dense, low rank at every rank, and bond 1 for the tightest budgets.

    The harm is Σᵢ sensitivityᵢ · (mean squared error of output i): the second-order term of the
    loss, with its curvature taken as diagonal in the outputs. Bond 1 counts as losing everything.
    """
    dense, whole = prod(fitter.shape), float(sensitivity @ fitter.row_errors(fitter.weight))
    found = _low_rank_candidates(fitter, sensitivity)
    found += [Candidate(each, 1, size_at([each], 1), whole) for each in mpo_layouts(default)]
    return [Candidate(None, 0, dense, 0.0), *(c for c in found if c.parameters < dense)]


def fitted_candidates(
    fitter: Fitter,
    default: Layout,
    sensitivity: Tensor,
    rivals: list[Candidate],
    near: int,
    sweeps: int,
) -> list[Candidate]:
    """MPOs of about `near` parameters, then larger and smaller while they keep up with `rivals`."""
    dense = prod(fitter.shape)

    @cache
    def trial(layout: Layout, chi: int) -> Candidate:
        errors = fitter.row_errors(fitter.residual(fitter.fit(layout, chi, sweeps)))
        return Candidate(layout, chi, size_at([layout], chi), float(sensitivity @ errors))

    start = bisect(_LADDER, min(near / dense, _HIGHEST_START)) - 1
    found = []
    for layout, shares in product(mpo_layouts(default), (_LADDER[start:], _LADDER[start::-1])):
        for share in shares:
            found.append(tried := trial(layout, largest_chi([layout], share * dense)))
            harms = (c.harm for c in rivals if c.parameters <= tried.parameters)
            if tried.harm > _MARGIN * min(harms, default=inf):
                break
    return [candidate for candidate in found if candidate.parameters < dense]


def _low_rank_candidates(fitter: Fitter, sensitivity: Tensor) -> list[Candidate]:
    layout = low_rank_layout(*fitter.shape)
    u, sigma = fitter.whitened_svd
    each = (sensitivity @ u.square()).double() * sigma.double().square()
    beyond = torch.cat([each.flip(0).cumsum(0).flip(0)[1:], each.new_zeros(1)]).tolist()
    return [
        Candidate(layout, rank, rank * sum(fitter.shape), harm)
        for rank, harm in enumerate(beyond, start=1)
    ]
