"""The forms that one weight could take, each with its size and its predicted harm."""

from dataclasses import dataclass
from math import inf, prod

import torch
from torch import Tensor

from pympo.compression.fitting import Fitter, low_rank_layout
from pympo.mpo.layout import Layout, balanced_modes, choose_layout, largest_chi, size_at

_TRIAL_SHARES = (1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8, 3 / 16, 1 / 8, 1 / 16, 1 / 32, 0)
"""The sizes at which a layout is fitted, as shares of the dense size. The first is a test."""
_HOPELESS = 1.25  # a layout that does this many times the harm of low rank in that test is dropped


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
    """The size of the smallest of `candidates`, known without fitting any."""
    shape = default.out_features, default.in_features
    layouts = [low_rank_layout(*shape), *mpo_layouts(default)]
    return min(prod(shape), *(size_at([layout], 1) for layout in layouts))


def candidates(
    fitter: Fitter, default: Layout, sensitivity: Tensor, sweeps: int
) -> list[Candidate]:
    """Dense, low rank at every rank, and MPOs at a ladder of bonds.

    The harm is Σᵢ sensitivityᵢ · (mean squared error of output i): the second-order term of the
    loss, with its curvature taken as diagonal in the outputs.
    """
    dense = prod(fitter.shape)
    low_rank = _low_rank_candidates(fitter, sensitivity)

    def trial(layout: Layout, chi: int) -> Candidate:
        errors = fitter.row_errors(fitter.residual(fitter.fit(layout, chi, sweeps)))
        return Candidate(layout, chi, size_at([layout], chi), float(sensitivity @ errors))

    found = [Candidate(None, 0, dense, 0.0), *low_rank]
    for layout in mpo_layouts(default):
        test, *others = dict.fromkeys(largest_chi([layout], s * dense) for s in _TRIAL_SHARES)
        first = trial(layout, test)
        rival = min((c.harm for c in low_rank if c.parameters <= first.parameters), default=inf)
        found.append(first)
        if first.harm <= _HOPELESS * rival:
            found += [trial(layout, chi) for chi in others]
        else:  # kept for the tightest budgets, and taken to lose the whole layer
            whole = float(sensitivity @ fitter.row_errors(fitter.weight))
            found.append(Candidate(layout, 1, size_at([layout], 1), whole))
    return [c for c in found if c.layout is None or c.parameters < dense]


def _low_rank_candidates(fitter: Fitter, sensitivity: Tensor) -> list[Candidate]:
    layout = low_rank_layout(*fitter.shape)
    u, sigma = fitter.whitened_svd
    each = (sensitivity @ u.square()).double() * sigma.double().square()
    beyond = torch.cat([each.flip(0).cumsum(0).flip(0)[1:], each.new_zeros(1)]).tolist()
    return [
        Candidate(layout, rank, rank * sum(fitter.shape), harm)
        for rank, harm in enumerate(beyond, start=1)
    ]
