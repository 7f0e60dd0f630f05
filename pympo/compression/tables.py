"""Embeddings and heads: which rows matter, and the bands that they are cut into."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from pympo.compression.harm import Metric, Spectrum
from pympo.compression.moments import Moments
from pympo.compression.statistics import Part
from pympo.nn.discovery import is_linear
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64

LARGEST_UNCUT = 4_096
"""Rows. A larger table is taken for a vocabulary, in which later ids are rarer."""
_MOST_BANDS = 8
_KEPT_STATES = 4_096


def band_heights(rows: int) -> list[int]:
    """Bands grow in height as their rows matter less."""
    bands = 1 if rows <= LARGEST_UNCUT else min(_MOST_BANDS, rows // 2_048 + 1)
    edges = [round(rows * (band / bands) ** 2) for band in range(bands + 1)]
    return [edges[band + 1] - edges[band] for band in range(bands)]


def prior(rows: int) -> Tensor:
    """How much each row matters before any data is seen. It sums to 1."""
    shares = torch.ones(rows) if rows <= LARGEST_UNCUT else 1 / (100 + torch.arange(rows))
    return shares.double() / shares.sum()


def cut(table: Tensor, shares: Tensor, metric: Tensor | None) -> list[Part]:
    """The bands of a table in which an error e in row v does the harm sharesᵥ · eᵀ metric e."""
    heights, parts = band_heights(len(table)), []
    order = shares.cpu().argsort(descending=True, stable=True)
    for ids in order.split(heights):
        rows = ids.sort().values
        band, own = table[rows.to(table.device)], Metric(metric, shares[rows.to(shares.device)])
        parts.append(Part(band, Spectrum.of(band, own), own, rows))
    return parts


class TableStatistics:
    """Of a table that is looked up, multiplied by as a head, or both."""

    whole, corrects_bias, at_inputs = True, False, None

    def __init__(self, weight: Weight) -> None:
        self.weight = weight
        (rows, width), like = weight.shape, weight.matrix()
        self._inputs, self._gradients = Moments(width, like), Moments(width, like)
        self._predicted, self.looked_up = like.new_zeros(rows), like.new_zeros(rows)
        self.states: list[Tensor] = []
        """Some of the head's inputs, each (rows, width)."""

    @property
    def is_reached(self) -> bool:
        return self._inputs.total + self._gradients.total > 0

    def observe(self, layer: nn.Module, x: Tensor, y: Tensor) -> Callable[[Tensor | None], None]:
        def add_lookups(g: Tensor | None) -> None:
            assert g is not None
            norms = g.to(self.looked_up.dtype).norm(dim=-1)
            self._gradients.add(g, norms > 0)
            self.looked_up.index_add_(0, x.flatten(), norms.flatten())

        def add_predictions(g: Tensor | None) -> None:
            assert g is not None
            squares = g.reshape(-1, g.shape[-1]).to(self._predicted.dtype).square()
            self._predicted += squares.sum(0)  # about the predicted probability, for a softmax
            states = x.reshape(len(squares), -1)[squares.sum(1) > 0].to(squares.dtype)
            self._inputs.add(states)
            if sum(map(len, self.states)) < _KEPT_STATES:
                self.states.append(states[::4].clone())

        return add_predictions if is_linear(layer) else add_lookups

    @cached_property
    def parts(self) -> list[Part]:
        """Half of a row's share is the prior, for a little data misses most of a vocabulary."""
        seen = in_float64(self._predicted if self._inputs.total else self.looked_up)
        shares = (seen / seen.sum() + prior(len(seen)).to(seen)) / 2
        metric = self._gradients.total * self._gradients.regularised()
        if self._inputs.total:
            metric += float(self._predicted.sum()) * self._head_metric()
        return cut(self.weight.matrix(), shares, metric)

    def _head_metric(self) -> Tensor:
        """A model that copies a rare token moves along its row, whichever way that points."""
        evenly = torch.linalg.eigvalsh(self._inputs.second(centred=True)).median().clamp(min=0)
        metric = self._inputs.second()
        metric.diagonal().add_(evenly + self._inputs.ridge(centred=True).min())
        return metric
