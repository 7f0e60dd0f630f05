"""Embeddings and heads: which rows matter, and the bands that they are cut into."""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pympo.compression.blocks import Block
from pympo.compression.config import CompressionConfig
from pympo.compression.fisher import KroneckerFisher
from pympo.compression.moments import Moments
from pympo.compression.sharpening import Sharpener
from pympo.nn.discovery import is_linear
from pympo.nn.formats import Bands
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64

LARGEST_UNCUT = 4_096
"""Rows. A larger table is taken for a vocabulary, in which later ids are rarer."""
_ROUNDED_BANDS = 4  # fewer than under a budget, since each has a right factor of nearly full size
_INDEX_SHARE = 0.01  # of a size. If the rows' index would take more, bands are runs of ids.
_HEAD_EXPONENT, _LOOKUP_EXPONENT = 0.5, 0.2
"""Rare tokens carry a text's meaning far beyond their frequency, and a little data misses most."""
_KEPT_STATES = 4_096
_AT_ONCE = 256  # positions, each of which has a gradient for the whole vocabulary


def band_heights(rows: int, most: int = 8) -> list[int]:
    """Bands grow in height as their rows matter less."""
    bands = 1 if rows <= LARGEST_UNCUT else min(most, rows // 2_048 + 1)
    edges = [round(rows * (band / bands) ** 2) for band in range(bands + 1)]
    return [edges[band + 1] - edges[band] for band in range(bands)]


@dataclass(frozen=True)
class Banding:
    """How a table is cut. The rows that matter most fill the first band, unless `rows` is given."""

    heights: list[int]
    rows: list[Tensor] | None = None
    exponent: float = 1.0
    """A row counts as its frequency to this power."""

    @property
    def in_order(self) -> bool:
        """Whether each band is a run of ids, so that the table needs no index."""
        return self.rows is not None and bool((torch.cat(self.rows).diff() == 1).all())

    def index_bytes(self, entry: int) -> int:
        if len(self.heights) == 1:
            return 0
        return entry + (0 if self.in_order else 4 * sum(self.heights))

    def prior(self) -> Tensor:
        """How much each row matters before any data is seen, by Zipf's law. It sums to 1."""
        rows = sum(self.heights)
        shares = torch.ones(rows) if rows <= LARGEST_UNCUT else 1 / (100 + torch.arange(rows))
        return self.tempered(shares.double() / shares.sum())

    def tempered(self, frequencies: Tensor) -> Tensor:
        if self.exponent == 1:
            return frequencies
        return frequencies**self.exponent / (frequencies**self.exponent).sum()

    def cut(
        self, table: Tensor, shares: Tensor, C: Tensor | None, sharpener: Sharpener | None = None
    ) -> list[Block]:
        """The bands of a table in which an error e in row v raises the loss by sharesᵥ · eᵀ C e."""
        blocks = []
        for ids in self.rows or shares.argsort(descending=True, stable=True).split(self.heights):
            rows = ids.sort().values if self.rows is None else ids
            fisher = KroneckerFisher(C, shares[rows.to(shares.device)])
            blocks.append(Block(table[rows.to(table.device)], fisher, None, rows, sharpener))
        return blocks


def bandings(
    model: nn.Module, weights: Iterable[Weight], config: CompressionConfig, uncut: Container[Weight]
) -> dict[Weight, Banding]:
    """How to cut the embeddings among these weights, and a large head even if it is not tied."""
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return {
        weight: Banding([weight.shape[0]]) if weight in uncut else _banding(weight, config)
        for weight in weights
        if weight.embeddings or (head in weight.layers and weight.shape[0] > LARGEST_UNCUT)
    }


def _banding(weight: Weight, config: CompressionConfig) -> Banding:
    rows = weight.shape[0]
    if config.only_rounds:
        ids = weight.form.band_rows() if isinstance(weight.form, Bands) else [torch.arange(rows)]
        return Banding(list(map(len, ids)), ids)
    if config.size is None:
        return Banding(band_heights(rows))
    heights = band_heights(rows, _ROUNDED_BANDS)
    has_index = 4 * rows <= _INDEX_SHARE * config.size
    runs = None if has_index else list(torch.arange(rows).split(heights))
    return Banding(heights, runs, _HEAD_EXPONENT if weight.linears else _LOOKUP_EXPONENT)


class TableStatistics:
    """Of a table that is looked up, multiplied by as a head, or both."""

    full_covariance, corrects_bias, at_inputs = True, False, None

    def __init__(self, weight: Weight, banding: Banding) -> None:
        self.weight, self._banding = weight, banding
        (rows, width), like = weight.shape, weight.matrix()
        self._inputs, self._gradients = Moments(width, like), Moments(width, like)
        self._predicted, self.looked_up = like.new_zeros(rows), like.new_zeros(rows)
        self._states: list[Tensor] = []  # some of the head's inputs, each (positions, width)
        self._is_head = False
        self.positions = 0
        """How many inputs it has multiplied, as a head."""

    @property
    def is_reached(self) -> bool:
        return self._inputs.total + self._gradients.total > 0

    def observe(self, layer: nn.Module, x: Tensor, y: Tensor) -> Callable[[Tensor | None], None]:
        def add_lookups(g: Tensor | None) -> None:
            assert g is not None
            g = g * getattr(layer, "embed_scale", 1)  # with respect to the table's own rows
            norms = g.to(self.looked_up.dtype).norm(dim=-1)
            self._gradients.add(g, norms > 0)
            # The sum for each id. Unlike index_add_, this is deterministic on CUDA too.
            self.looked_up += torch.ops.aten.embedding_dense_backward(
                norms[..., None], x, len(self.looked_up), -1, False
            )[:, 0]

        def add_predictions(g: Tensor | None) -> None:
            assert g is not None
            g, is_counted = g.reshape(-1, g.shape[-1]), []
            for part in g.split(_AT_ONCE):
                squares = part.to(self._predicted.dtype).square()
                self._predicted += squares.sum(0)  # about the predicted probability, for a softmax
                is_counted.append(squares.sum(1) > 0)
            states = x.reshape(len(g), -1)[torch.cat(is_counted)].to(self._predicted.dtype)
            self.positions += len(states)
            self._inputs.add(states)
            if sum(map(len, self._states)) < _KEPT_STATES:
                self._states.append(states[::4].clone())

        return add_predictions if is_linear(layer) else add_lookups

    def note_classes(self, classes: int) -> None:
        """If the model predicts as many logits as the table has rows, it is the model's head."""
        self._is_head = classes == self.weight.shape[0]

    def blocks(self) -> list[Block]:
        """Half of a row's share is the prior, for a little data misses most of a vocabulary."""
        counts = in_float64(self._predicted if self._inputs.total else self.looked_up)
        shares = (
            self._banding.tempered(counts / counts.sum()) + self._banding.prior().to(counts)
        ) / 2
        C = self._gradients.total * self._gradients.regularised()
        if self._inputs.total:
            C += float(self._predicted.sum()) * self._head_covariance()
        table, sharpener = self.weight.matrix(), None
        if self._is_head and self._states and len(self._banding.heights) > 1:
            sharpener = Sharpener(table, self.weight.linears[0].bias, torch.cat(self._states))
        return self._banding.cut(table, shares, C, sharpener)

    def _head_covariance(self) -> Tensor:
        """With an isotropic term added. To predict a rare token, the hidden state points along
        that token's row, which calibration may never see."""
        isotropic = torch.linalg.eigvalsh(self._inputs.second(centred=True)).median().clamp(min=0)
        C = self._inputs.second()
        C.diagonal().add_(isotropic + self._inputs.ridge(centred=True).min())
        return C
