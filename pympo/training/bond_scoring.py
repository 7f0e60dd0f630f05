"""The importance of a bond's slices, measured by ablation: by leaving them out.

A gradient would be cheaper, but it misses a saturated softmax: the sharpest attention heads have
next to no gradient, and the model depends on them most.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import nn

from pympo.system.devices import Workers
from pympo.system.modes import without_dropout
from pympo.training.batches import Batch, to_device
from pympo.training.bonds import Bond
from pympo.training.objectives import Objective


class BondScorer:
    """Measures how far a model's predictions on some passes have moved, without dropout."""

    def __init__(
        self, model: nn.Module, objective: Objective, passes: Sequence[Batch], workers: Workers
    ) -> None:
        self._model, self._objective, self._workers = model, objective, workers
        self._passes = [to_device(batch, workers.device) for batch in workers.shard(passes)]
        self._reference: list[Any] = []
        self._baseline = 0.0

    @torch.no_grad()
    def take_reference(self) -> None:
        """Later predictions are compared with those that the model makes now."""
        with without_dropout(self._model):
            self._reference = list(self._predictions())
        self.update_baseline()  # a caller's loss need not be zero between equals

    @torch.no_grad()
    def importance(self, bond: Bond, slices: int) -> float:
        """The distance that losing the bond's last slices would add, per parameter."""
        kept = bond.right[-slices:].clone()
        bond.right[-slices:] = 0
        try:
            added = self._measure() - self._baseline
        finally:
            bond.right[-slices:] = kept
        return added / (slices * bond.slice_parameters)

    def update_baseline(self) -> None:
        """Call it after the model has changed, so that only further changes count."""
        self._baseline = self._measure()

    @torch.no_grad()
    def _measure(self) -> float:
        objective = self._objective
        with without_dropout(self._model):
            triples = zip(self._passes, self._predictions(), self._reference, strict=True)
            total = sum(objective.weight(b) * objective.distance(p, r, b) for b, p, r in triples)
        return self._workers.sum(float(total))

    def _predictions(self) -> Iterator[Any]:
        return (self._objective.predict(self._model, batch) for batch in self._passes)
