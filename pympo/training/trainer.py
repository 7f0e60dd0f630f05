"""The one trainer: any module, batches and objective, on one device or several."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pympo.errors import option
from pympo.nn.cache import cached_weights
from pympo.nn.conversion import free_gauge
from pympo.system.cpu import subnormals_flushed
from pympo.system.devices import Workers
from pympo.system.modes import seeded, without_dropout
from pympo.system.products import fast_products, has_native_bfloat16, in_own_dtype
from pympo.system.progress import warn
from pympo.training.adaptation import adapt_bonds, require_reachable_budget
from pympo.training.batches import Batch, to_device
from pympo.training.bond_scoring import BondScorer
from pympo.training.graph import GraphedStep, has_graphs
from pympo.training.objectives import Model, Objective
from pympo.training.optimisers import Grouping, Optimiser
from pympo.training.recipes import Recipe


class StepResult(NamedTuple):
    """Two scalars on the device. Reading either waits for the step."""

    loss: Tensor
    """The objective's reported loss over all passes, before the update."""
    gradient_norm: Tensor
    """Before clipping. If it is not finite, neither this step nor a later one changes the model."""


_Share = list[tuple[float, Batch]]
"""This worker's passes on its device, each with its part of the step's loss."""


class Trainer:
    """A model with its optimiser. `steps_done` and the optimiser's state are all that it adds.

    Every worker makes the same calls with the same passes, and computes its share of them. Dropout
    depends on `seed`, the step and the worker, so a resumed run has no generator to carry. The
    recipe decides about bfloat16, which is used only where the device has it natively.

    With `compile`, a single GPU replays the whole step as a CUDA graph. Elsewhere the model goes
    through `torch.compile`.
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
        self.model = model.to(device)
        self.workers.broadcast([*model.parameters(), *model.buffers()])
        if objective.teacher is not None:
            objective.teacher.to(device)
        self.optimiser = Optimiser(model, recipe, grouping)
        self.steps_done = 0
        self.in_bfloat16 = recipe.bfloat16 and has_native_bfloat16(device)
        self._seed = seed
        as_graph = compile and self.workers.count == 1 and has_graphs(device)
        self._graph = GraphedStep(self._update, device) if as_graph else None
        self._network: Model = _compiled(model) if compile and not as_graph else model

    def resume(self, steps_done: int, state: dict[str, Tensor]) -> None:
        """Go on after so many steps, with `optimiser.state()` as it was then."""
        if steps_done or state:
            self.optimiser.load_state(state)
        self.steps_done = steps_done
        self._forget_graph()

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
        self._forget_graph()

    def step(self, passes: Sequence[Batch]) -> StepResult:
        """One update, from the weighted mean of the passes' losses. It never waits for a GPU."""
        workers, weights = self.workers, [self.objective.weight(batch) for batch in passes]
        parts = [(weight / sum(weights), b) for weight, b in zip(weights, passes, strict=True)]
        share = to_device(workers.shard(parts), workers.device)
        self.optimiser.schedule(self.steps_done + 1)
        with seeded(workers.device, (self._seed, self.steps_done, workers.rank)):
            loss, norm = (self._graph or self._update)(share)
        self.steps_done += 1
        return StepResult(loss, norm)

    def _forget_graph(self) -> None:
        """The cores or their moments are new tensors, which a captured step does not know."""
        if self._graph is not None:
            self._graph.reset()

    def _update(self, share: _Share) -> Tensor:
        """All of a step's work on the device. Returns the loss and the gradient's norm."""
        self.optimiser.clear_gradients()
        with (
            torch.enable_grad(),
            subnormals_flushed(),
            in_own_dtype(self.workers.device),
            fast_products(exact=not self.in_bfloat16),
        ):
            loss = self._accumulate_with_fallback(share)
            if self.workers.count > 1:
                self._pool(loss)
            norm = self.optimiser.update()
        self.optimiser.clear_gradients()
        return torch.stack([loss, norm])

    def _accumulate_with_fallback(self, share: _Share) -> Tensor:
        """torch.compile fails only once a pass runs. Then the eager model takes over."""
        if self._network is not self.model:
            try:
                return self._accumulate(share)
            except torch._dynamo.exc.TorchDynamoException as error:
                _cannot_compile(error)
                self._network = self.model
                self.model.zero_grad()
        return self._accumulate(share)

    def _accumulate(self, share: _Share) -> Tensor:
        """Add up the gradients of this worker's passes, and return their part of the loss."""
        reported, teacher = torch.zeros((), device=self.workers.device), self.objective.teacher
        with (
            cached_weights(self.model, self._autocast() if len(share) == 1 else None),
            nullcontext() if teacher is None else without_dropout(teacher),
        ):
            for part, batch in share:
                with self._autocast():
                    loss = self.objective.loss(self._network, batch)
                (loss.minimised * part).backward()
                reported = reported + loss.reported.detach() * part
        return reported

    def _autocast(self) -> AbstractContextManager[object]:
        kind = self.workers.device.type
        return torch.autocast(kind, torch.bfloat16) if self.in_bfloat16 else nullcontext()

    def _pool(self, loss: Tensor) -> None:
        """Sum the gradients and the loss over the workers. A parameter that none reached has none.

        Unlike DistributedDataParallel, this allows bonds that change and a worker without a pass.
        """
        parameters = self.optimiser.parameters
        reached = self.workers.sums([p.grad is not None for p in parameters])
        for parameter, count in zip(parameters, reached, strict=True):
            if count and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        total = loss.float()  # a worker without a pass does not know the loss's dtype
        self.workers.all_reduce([*(p.grad for p in parameters if p.grad is not None), total])
        loss.copy_(total)


def _compiled(model: nn.Module) -> Model:
    try:
        return torch.compile(model)
    except RuntimeError as error:  # this version of Python is too new for it
        _cannot_compile(error)
        return model


def _cannot_compile(error: Exception) -> None:
    reason = str(error).strip().partition("\n")[0]
    warn(f"Going on without {option('compile')}, which needs a working C++ compiler. {reason}")
