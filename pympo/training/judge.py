"""What the slices of a bond are worth, measured by leaving them out.

A gradient would be cheaper, but it misses a saturated softmax: the sharpest attention heads have
next to no gradient, and the model depends on them most.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.system.devices import Workers
from pympo.training.bonds import Bond


class Judge:
    """Compares a model's predictions on windows (count, length + 1) with those it makes now."""

    def __init__(self, model: nn.Module, windows: Tensor, workers: Workers) -> None:
        self._model, self._workers = model, workers
        self._inputs = windows[workers.rank :: workers.count, :-1].to(workers.device, torch.int64)
        self._original = self._predict()
        self._divergence = 0.0

    @torch.no_grad()
    def worth(self, bond: Bond, slices: int) -> float:
        """The KL divergence that losing the bond's last slices would add, per parameter."""
        kept = bond.right[-slices:].clone()
        bond.right[-slices:] = 0
        added = self._measure() - self._divergence
        bond.right[-slices:] = kept
        return added / (slices * bond.slice_parameters)

    def notice_change(self) -> None:
        self._divergence = self._measure()

    def _measure(self) -> float:
        divergence = F.kl_div(self._predict(), self._original, reduction="sum", log_target=True)
        return self._workers.sum(float(divergence))

    @torch.no_grad()
    def _predict(self) -> Tensor:
        return self._model(self._inputs).double().log_softmax(-1)
