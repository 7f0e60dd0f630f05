"""Training each adapter in `pympo finetune`'s own loop, with one search over rates for all."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, NamedTuple

import torch
from torch import nn

from benchmarks.adapters.methods import NONE, Method
from benchmarks.adapters.workloads import Workload
from benchmarks.pretrained import Workshop
from pympo.api.finetune import train_adapter
from pympo.errors import PympoError
from pympo.system.modes import seeded
from pympo.training.folder import JobFolder
from pympo.training.optimisers import HEAD_RATE
from pympo.training.recipes import adapter_recipe

_MOST_RATES = 12


def search(loss_at: Callable[[float], float], first: float) -> dict[float, float]:
    """The losses at rates a factor of two apart, widened until the best has one on each side."""
    losses = {rate: loss_at(rate) for rate in (first / 2, first, 2 * first)}
    while (best := min(sorted(losses), key=losses.__getitem__)) in (min(losses), max(losses)):
        if len(losses) == _MOST_RATES:
            raise PympoError(f"The best of {_MOST_RATES} rates is still an outermost one, {best}.")
        rate = best / 2 if best == min(losses) else 2 * best
        losses[rate] = loss_at(rate)
    return dict(sorted(losses.items()))


class Run(NamedTuple):
    method: Method
    rate: float
    seed: int
    whole: bool = False
    """Whether it trains on the tuning slice too."""

    @property
    def name(self) -> str:
        words = f"{self.method.label} lr {self.rate:g} seed {self.seed}{' whole' * self.whole}"
        return re.sub(r"[^a-z0-9.]+", "-", words.lower())


@dataclass(frozen=True)
class Contest:
    shop: Workshop
    workload: Workload

    def row(self, method: Method, seeds: int) -> dict[str, Any]:
        """Seed 0 chooses the rate, on the tuning slice. Then each seed is scored on the test."""

        def tuning_loss(rate: float) -> float:
            return self._score(Run(method, rate, 0), "tuning")["loss"]

        losses = {} if method is NONE else search(tuning_loss, method.first_rate)
        rate = min(losses, key=losses.__getitem__, default=HEAD_RATE)
        whole = self.workload.retrains
        scores = [self._score(Run(method, rate, seed, whole), "test") for seed in range(seeds)]
        return {
            "family": method.family,
            "label": method.label,
            "parameters": scores[0]["parameters"],
            "rate": rate,
            "tuning": [[r, loss if isfinite(loss) else None] for r, loss in losses.items()],
            **{key: [score[key] for score in scores] for key in ("loss", "accuracy")},
        }

    def _score(self, run: Run, split: str) -> dict[str, Any]:
        def measure() -> dict[str, Any]:
            try:
                model, size = self._trained(run)
            except PympoError as error:
                if split == "test" or "not finite" not in str(error):
                    raise
                return {"loss": inf}
            return {"parameters": size, **self.workload.score(model, split)}

        return self.shop.remembered(f"{run.name}-{split}", measure)

    def _trained(self, run: Run) -> tuple[nn.Module, int]:
        """With the size of its adapter. A run's checkpoint spares training it twice."""
        with seeded(torch.device("cpu"), run.seed):
            model, head = self.workload.fresh()
            model = run.method.add(model, self.workload.roles)
        size = sum(p.numel() for p in model.parameters() if p.requires_grad)
        for parameter in head:
            parameter.requires_grad = True
        if size or head:
            folder = JobFolder(self.shop.folder, f"{run.name}.safetensors")
            plan = self.workload.plan(run.seed, run.whole)
            recipe = adapter_recipe(self.workload.steps, run.rate, bfloat16=True)
            train_adapter(model, {*head}, plan, recipe, folder.start({}), folder)
        return model, size
