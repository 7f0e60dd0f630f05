"""A table whose rows are cut into bands, each held in its own form."""

import re
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.formats.base import WeightFormat, damaged
from pympo.nn.formats.decoding import band_places, banded_rows, inverse, numbered, unpacked
from pympo.nn.formats.permutation import is_permutation, permuted, stored_permutation
from pympo.nn.formats.quantised import packed
from pympo.tensor.plan import is_traced


def is_band_coefficients(name: str) -> bool:
    """Whether this tensor of a `state_dict` is a band's coefficients, which must not be rounded.

    They are few, and an error in them moves all the logits of one band against those of the others.
    """
    return re.search(r"\.bands\.\d+\.coefficients$", name) is not None


class Bands(WeightFormat, mark="places"):
    """Row `rows[b][k]` of W is row k of `forms[b]`.

    `places` gives each row's place among those of all the `bands`, one band after another. It
    is empty if the bands are in the order of the rows, which `rows=None` says. If the ids rise
    within each band, it is enough to say which band a row is in, and `places` holds that in four
    bits, as uint8. `index` always has the places themselves.
    """

    kind = "banded"
    places: Tensor
    index: Tensor

    def __init__(
        self, rows: Sequence[Tensor] | None, forms: Sequence[WeightFormat], *, compact: bool = True
    ) -> None:
        super().__init__()
        heights = [form.shape[0] for form in forms]
        counts = heights if rows is None else [len(ids) for ids in rows]
        if heights != counts or len({form.shape[1] for form in forms}) != 1:
            raise InputError("Give each band a form with a row for each id, all of one width.")
        order = torch.arange(0) if rows is None else torch.cat(list(rows))
        if not is_permutation(order):
            raise InputError(f"The bands must name each of the rows 0 to {len(order) - 1} once.")
        self.bands: Any = nn.ModuleList(forms)
        index = places = inverse(order).int().to(next(self.parameters()).device)
        if compact and rows and len(rows) <= 16 and all((ids.diff() > 0).all() for ids in rows):
            labels = torch.repeat_interleave(index.new_tensor(heights))[index]
            places = packed(F.pad(labels, (0, len(labels) % 2)), 4)
        self.register_buffer("places", places)
        self.register_buffer("index", index, persistent=False)
        self.shape = sum(heights), forms[0].shape[1]
        self._starts = [0, *accumulate(heights[:-1])]

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        forms = [WeightFormat.restore(band) for band in numbered("bands.", tensors)]
        if len({form.shape[1] for form in forms}) != 1:
            raise damaged("a table's bands are missing, or differ in width")
        if tensors["places"].shape == (0,):
            return cls(None, forms)
        heights = [form.shape[0] for form in forms]
        stored, rows = tensors["places"], sum(heights)
        if not (compact := stored.dtype == torch.uint8):
            stored = stored_permutation("places", stored, rows)
        elif stored.ndim != 1 or unpacked(stored, 4)[:rows].bincount().tolist() != heights:
            raise damaged("places does not give each band as many rows as it has")
        return cls(inverse(band_places(stored, rows)).split(heights), forms, compact=compact)

    @property
    def parameter_count(self) -> int:
        return sum(band.parameter_count for band in self.bands)

    def band_rows(self) -> list[Tensor]:
        """The ids in each band, on the CPU."""
        order = inverse(self.index.cpu().long()) if len(self.index) else torch.arange(self.shape[0])
        return list(order.tensor_split(self._starts[1:]))

    def matrix(self) -> Tensor:
        stacked = torch.cat([band.matrix() for band in self.bands])
        return stacked.index_select(0, self.index) if len(self.index) else stacked

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        rows = x.reshape(-1, self.shape[1])
        parts = [band.multiply(rows) for band in self.bands]
        y = permuted(parts, self.index) if len(self.index) else torch.cat(parts, 1)
        if bias is not None:
            y.add_(bias)
        return y.view(*x.shape[:-1], self.shape[0])

    def rows(self, ids: Tensor) -> Tensor:
        order = self.index if len(self.index) else torch.arange(self.shape[0], device=ids.device)
        places = order.index_select(0, ids.flatten())
        if is_traced():
            found = self._from_every_band(places)
        else:
            found = banded_rows([band.rows for band in self.bands], self._starts, places)
        return found.view(*ids.shape, self.shape[1])

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self.index = band_places(self.places, self.shape[0])

    def _from_every_band(self, places: Tensor) -> Tensor:
        """More arithmetic, but with no shape that depends on the ids, as a graph needs."""
        found = None
        for band, start in zip(self.bands, self._starts, strict=True):
            rows = band.rows((places - start).clamp(0, band.shape[0] - 1))
            found = rows if found is None else rows.where((places >= start)[:, None], found)
        assert found is not None
        return found
