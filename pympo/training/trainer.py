"""The one trainer: any module, batches and objective, on one device or several."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from math import isfinite

import torch
from torch import Tensor, nn

from pympo.errors import option
from pympo.nn.cache import cached_weights
from pympo.nn.swap import free_gauge
from pympo.system.devices import Workers
from pympo.system.modes import seeded, without_dropout
from pympo.system.products import fast_products, has_native_bfloat16, in_own_dtype
from pympo.system.progress import warn
from pympo.system.subnormals import subnormals_flushed
from pympo.training.adaptation import adapt_bonds, require_reachable_budget
from pympo.training.batches import Batch, to_device
from pympo.training.bond_scoring import BondScorer
from pympo.training.objectives import Model, Objective
from pympo.training.optimisers import Grouping, Optimiser
from pympo.training.recipes import Recipe


@dataclass(frozen=True)
class StepResult:
    loss: float
    """The objective's reported loss over all passes, before the update."""
    gradient_norm: float
    """Before clipping. If it is not finite, the model was left as it was."""


class Trainer:
    """A model with its optimiser. `steps_done` and the optimiser's state are all that it adds.

    Every worker makes the same calls with the same passes, and computes its share of them. Dropout
    depends on `seed`, the step and the pass, so a resumed run has no generator to carry. The recipe
    decides about bfloat16, which is used only where the device has it natively.
    """

    def __init__(
        self,
        model: nn.Module,
        recipe: Recipe,
        objective: Objective,
        workers: Workers | None = None,
        *,
        grouping: Grouping | None = None,
        seed: int = 0,
        compile: bool = False,
    ) -> None:
        require_reachable_budget(model, recipe)
        if recipe.budget:  # only plain cores have slices to prune and to grow
            model = free_gauge(model)
        self.recipe, self.objective, self.workers = recipe, objective, workers or Workers()
        device = self.workers.device
        self.model = model.to(device).train()
        self.workers.broadcast(model.parameters())
        if objective.teacher is not None:
            objective.teacher.to(device)
        self.optimiser = Optimiser(model, recipe, grouping)
        self.steps_done = 0
        self.in_bfloat16 = recipe.bfloat16 and has_native_bfloat16(device)
        self._seed = seed
        self._network: Model = _compiled(model) if compile else model

    def resume(self, steps_done: int, state: dict[str, Tensor]) -> None:
        """Go on after so many steps, with `optimiser.state()` as it was then."""
        if steps_done or state:
            self.optimiser.load_state(state)
        self.steps_done = steps_done

    @property
    def bonds_are_due(self) -> bool:
        """Whether the recipe wants `adapt_bonds` before the next step."""
        return self.steps_done + 1 in self.recipe.bond_rounds()

    def adapt_bonds(self, passes: Sequence[Batch]) -> None:
        """Grow and prune the bonds towards the recipe's budget, scored on these passes."""
        rounds_left = sum(step > self.steps_done for step in self.recipe.bond_rounds())
        scorer = BondScorer(self.model, self.objective, passes, self.workers)
        seed = self._seed + self.steps_done + 1
        with fast_products(), in_own_dtype(self.workers.device):
            adapt_bonds(self.model, self.optimiser, scorer, self.recipe.budget, rounds_left, seed)

    def step(self, passes: Sequence[Batch]) -> StepResult:
        """One update, from the weighted mean of the passes' losses. It waits once for the GPU."""
        self.optimiser.clear_gradients()
        with (
            torch.enable_grad(),
            subnormals_flushed(),
            in_own_dtype(self.workers.device),
            fast_products(exact=not self.in_bfloat16),
        ):
            loss = self._accumulate_with_fallback(passes)
            if self.workers.count > 1:
                self._pool_gradients()
            norm = self.optimiser.gradient_norm().to(loss.device)
            own_loss, gradient_norm = torch.stack([loss, norm]).tolist()
            self.steps_done += 1
            if isfinite(gradient_norm):
                self.optimiser.update(self.steps_done, gradient_norm)
        self.optimiser.clear_gradients()
        return StepResult(self.workers.sum(own_loss), gradient_norm)

    def _accumulate_with_fallback(self, passes: Sequence[Batch]) -> Tensor:
        """torch.compile fails only once a pass runs. Then the eager model takes over."""
        if self._network is not self.model:
            try:
                return self._accumulate(passes)
            except torch._dynamo.exc.TorchDynamoException as error:
                _cannot_compile(error)
                self._network = self.model
                self.model.zero_grad()
        return self._accumulate(passes)

    def _accumulate(self, passes: Sequence[Batch]) -> Tensor:
        """Add up the gradients of this worker's passes, and return their part of the loss."""
        device, teacher = self.workers.device, self.objective.teacher
        weights = [self.objective.weight(batch) for batch in passes]
        total, reported = sum(weights), torch.zeros((), device=device)
        with (
            cached_weights(self.model),
            nullcontext() if teacher is None else without_dropout(teacher),
        ):
            for index in self.workers.shard(range(len(passes))):
                part, batch = weights[index] / total, to_device(passes[index], device)
                with seeded(device, (self._seed, self.steps_done, index)):
                    with self._autocast():
                        loss = self.objective.loss(self._network, batch)
                    (loss.minimised * part).backward()
                reported = reported + loss.reported.detach() * part
        return reported

    def _autocast(self) -> AbstractContextManager[object]:
        kind = self.workers.device.type
        return torch.autocast(kind, torch.bfloat16) if self.in_bfloat16 else nullcontext()

    def _pool_gradients(self) -> None:
        """Sum them over the workers. A parameter that none of them reached still has none.

        Unlike DistributedDataParallel, this allows bonds that change and a worker without a pass.
        """
        parameters = self.optimiser.parameters
        reached = self.workers.sums([p.grad is not None for p in parameters])
        for parameter, count in zip(parameters, reached, strict=True):
            if count and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        self.workers.all_reduce(p.grad for p in parameters if p.grad is not None)


def _compiled(model: nn.Module) -> Model:
    try:
        return torch.compile(model)
    except RuntimeError as error:  # this version of Python is too new for it
        _cannot_compile(error)
        return model


def _cannot_compile(error: Exception) -> None:
    reason = str(error).strip().partition("\n")[0]
    warn(f"Going on without {option('compile')}, which needs a working C++ compiler. {reason}")
