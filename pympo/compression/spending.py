"""Compression to a budget: each weight takes the form in which its parameters do most good."""

from collections.abc import Iterable, Iterator, Sequence
from math import prod
from statistics import median

import torch
from torch import nn

from pympo.compression.budget import allocate, budget_in_parameters, require_reachable
from pympo.compression.calibration import Calibration, Statistics
from pympo.compression.candidates import (
    Candidate,
    fitted_candidates,
    hopeful_layouts,
    mpo_layouts,
    quick_candidates,
    smallest_size,
)
from pympo.compression.fitting import Fit, accepted, fit_cores, unchanged
from pympo.compression.harm import Metric, Spectrum
from pympo.compression.sharpening import Sharpener
from pympo.compression.statistics import Part
from pympo.compression.tables import TableStatistics, band_heights, cut, prior
from pympo.errors import option
from pympo.mpo.layout import Layout, choose_layout, low_rank_layout
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands, Dense, GaugeFixedMPO, LowRank, WeightFormat
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64

Key = tuple[Weight, int]
"""A part: its weight, and its place among that weight's."""
_TRIAL_SWEEPS = 3


class Spending:
    """Allocates among the quick candidates, fits MPOs where they could win, and allocates again."""

    def __init__(
        self, free: Sequence[Weight], calibration: Calibration, sweeps: int, mpos: bool = True
    ) -> None:
        self._free, self._calibration, self._sweeps, self._mpos = free, calibration, sweeps, mpos
        self._options: dict[Key, list[Candidate]] = {}
        self._typical_harm = 1.0  # of losing a weight whole, for each of its entries

    def allowance(self, model: nn.Module, budget: float, blocked: str = "") -> int:
        """What the budget leaves for the free weights. `blocked` adds to a refusal."""
        size = count_parameters(model)
        fixed = size - sum(weight.parameters for weight in self._free)
        smallest = fixed + sum(
            smallest_size(shape, self._layouts(weight, shape))
            for weight in self._free
            for shape in self._shapes(weight)
        )
        explanation = (
            f": {fixed:,} of the model's {size:,} are in biases, norms and weights that cannot "
            f"shrink or are not among the {option('targets')}{blocked}"
        )
        total = budget_in_parameters(budget, size)
        require_reachable(total, smallest, explanation)
        return total - fixed

    @torch.no_grad()
    def spend(self, allowance: int) -> dict[Weight, Fit]:
        self._offer_low_rank()
        chosen = self._allocate(allowance)
        if self._mpos:
            self._offer_mpos(chosen)
            chosen = self._allocate(allowance)
        with_mpos = {weight for (weight, _), each in chosen.items() if _is_mpo(each)}
        fits = {}
        for whole in (False, True):
            weights = [weight for weight in self._free if (weight in with_mpos) == whole]
            for weight, seen, parts in self._parts(weights, whole, "Fitting"):
                choices = [chosen[weight, index] for index in range(len(parts))]
                fits[weight] = self._fit(weight, seen, parts, choices)
        return fits

    def _offer_low_rank(self) -> None:
        """A weight that the data miss is judged by its relative error, as a typical one."""
        harms, unreached = [], []
        for weight, seen in self._calibration.measure(self._free, False, "Weighing ranks"):
            if seen is None:
                unreached.append(weight)
            else:
                harms.append(sum(p.spectrum.harms[0] for p in seen.parts) / prod(weight.shape))
                self._offer(weight, seen.parts)
        self._typical_harm = median(harms or [1.0]) or 1.0
        for weight in unreached:
            self._offer(weight, self._blind_parts(weight))

    def _offer(self, weight: Weight, parts: list[Part]) -> None:
        for index, (part, shape) in enumerate(zip(parts, self._shapes(weight), strict=True)):
            size = prod(shape) if len(parts) > 1 else min(prod(shape), weight.parameters)
            found = quick_candidates(shape, part.spectrum, self._layouts(weight, shape))
            self._options[weight, index] = [Candidate(None, 0, size, 0.0), *found]

    def _offer_mpos(self, chosen: dict[Key, Candidate]) -> None:
        hopes: dict[Key, list[Layout]] = {}
        for weight, _, parts in self._parts(self._free, False, "Looking for MPOs"):
            for index, (part, shape) in enumerate(zip(parts, self._shapes(weight), strict=True)):
                layouts, near = self._layouts(weight, shape), chosen[weight, index].parameters
                hopes[weight, index] = hopeful_layouts(part, layouts, near)
        hopeful = dict.fromkeys(weight for (weight, _), layouts in hopes.items() if layouts)
        sweeps = min(self._sweeps, _TRIAL_SWEEPS)
        for weight, _, parts in self._parts(hopeful, True, "Trying MPOs"):
            for index, part in enumerate(parts):
                assert part.metric is not None
                key = weight, index
                rivals, near = self._options[key], chosen[key].parameters
                rivals += fitted_candidates(
                    part.matrix, part.metric, hopes[key], rivals, near, sweeps
                )

    def _allocate(self, allowance: int) -> dict[Key, Candidate]:
        chosen = allocate(list(self._options.values()), allowance)
        return dict(zip(self._options, chosen, strict=True))

    def _fit(
        self, weight: Weight, seen: Statistics | None, parts: list[Part], choices: list[Candidate]
    ) -> Fit:
        if all(choice.layout is None for choice in choices):
            return unchanged(weight, "worth its size")
        if sum(choice.parameters for choice in choices) >= weight.parameters:
            return unchanged(weight, "would not shrink")
        sharpener = None
        is_head = weight.shape[0] == self._calibration.classes
        if isinstance(seen, TableStatistics) and seen.states and is_head and len(parts) > 1:
            sharpener = Sharpener(weight.matrix(), weight.linears[0].bias, torch.cat(seen.states))
        forms = [self._form(*each, sharpener) for each in zip(parts, choices, strict=True)]
        if len(parts) > 1:
            bands = Bands([part.rows for part in parts if part.rows is not None], forms)
            return accepted(weight, bands, bands.matrix(), seen, None)
        (part,), (form,), output_error = parts, forms, None
        approximation = form.matrix()
        if seen is not None and part.metric is not None:
            output_error = part.metric.output_error(part.matrix - approximation, part.matrix)
        elif seen is not None:
            output_error = part.spectrum.output_error(choices[0].chi)
        return accepted(weight, form, approximation, seen, output_error)

    def _form(self, part: Part, choice: Candidate, sharpener: Sharpener | None) -> WeightFormat:
        matrix = part.matrix
        form: WeightFormat
        if choice.layout is None:
            return Dense(matrix)
        if _is_mpo(choice):
            assert part.metric is not None
            cores = fit_cores(matrix, part.metric.inputs, choice.layout, choice.chi, self._sweeps)
            form = GaugeFixedMPO.from_cores(cores, (len(matrix), matrix.shape[1]))
        else:
            left, right = part.spectrum.factors(choice.chi)
            if sharpener is not None and part.rows is not None:
                left = sharpener.sharpened(part.rows.to(matrix.device), left, right)
            form = LowRank.from_factors(left, right, part.spectrum.input_scales)
        return form.to(matrix.dtype).to(matrix.device)

    def _parts(
        self, weights: Iterable[Weight], whole: bool, description: str
    ) -> Iterator[tuple[Weight, Statistics | None, list[Part]]]:
        for weight, seen in self._calibration.measure(weights, whole, description):
            yield weight, seen, self._blind_parts(weight) if seen is None else seen.parts

    def _blind_parts(self, weight: Weight) -> list[Part]:
        matrix = weight.matrix()
        norms = in_float64(matrix.square().sum(1))
        is_table = weight in self._calibration.tables
        shares = prior(len(matrix)).to(norms) if is_table else torch.ones_like(norms)
        shares *= self._typical_harm * matrix.numel() / (float(shares @ norms) or 1.0)
        if is_table:
            return cut(matrix, shares, None)
        metric = Metric(None, shares)
        return [Part(matrix, Spectrum.of(matrix, metric), metric)]

    def _shapes(self, weight: Weight) -> list[tuple[int, int]]:
        rows, width = weight.shape
        heights = band_heights(rows) if weight in self._calibration.tables else [rows]
        return [(height, width) for height in heights]

    def _layouts(self, weight: Weight, shape: tuple[int, int]) -> list[Layout]:
        default = weight.layout if shape == weight.shape else choose_layout(*shape)
        return mpo_layouts(default) if self._mpos else []


def _is_mpo(candidate: Candidate) -> bool:
    layout = candidate.layout
    return layout is not None and layout != low_rank_layout(layout.out_features, layout.in_features)
