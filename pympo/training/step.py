"""One training step, for dense and MPO models, on one device or several."""

from contextlib import nullcontext
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from pympo.gpt.model import PicoGPT
from pympo.nn.pinning import pinned_weights
from pympo.system.allocator import keep_freed_memory
from pympo.system.devices import Workers
from pympo.system.subnormals import subnormals_flushed
from pympo.text.scoring import tokens_per_pass
from pympo.training.adaptation import adapt_bonds
from pympo.training.optimisers import Optimiser
from pympo.training.recipes import Recipe


@dataclass(frozen=True)
class StepResult:
    loss: float
    """The mean cross-entropy of the whole batch, before the update."""
    gradient_norm: float


class Trainer:
    """A model with its optimiser. `steps_done` and the optimiser's state are all that it adds."""

    def __init__(
        self,
        model: PicoGPT,
        recipe: Recipe,
        workers: Workers | None = None,
        teacher: PicoGPT | None = None,
    ) -> None:
        self.recipe, self.workers = recipe, workers or Workers()
        device = self.workers.device
        if device.type == "cpu":
            keep_freed_memory()
        self.model = model.to(device).train()
        self._teacher = None if teacher is None else teacher.to(device).eval()
        self.optimiser = Optimiser(model, recipe)
        self.steps_done = 0
        self._tokens_per_pass = recipe.micro_batch * model.config.context or tokens_per_pass(device)
        self._autocast = (
            recipe.bfloat16
            and device.type == "cuda"
            and torch.cuda.is_bf16_supported(including_emulation=False)
        )
        self._network: nn.Module = model
        self._distribute()

    def adapt_bonds(self, windows: Tensor, seed: int) -> None:
        """Grow and prune the bonds, judged on windows (count, length + 1)."""
        if isinstance(self._network, DistributedDataParallel):
            self._network._remove_autograd_hooks()  # its buckets have the old shapes
        rounds_left = sum(step > self.steps_done for step in self.recipe.bond_rounds())
        budget = self.recipe.budget
        adapt_bonds(self.model, self.optimiser, budget, rounds_left, windows, self.workers, seed)
        self._distribute()

    def _distribute(self) -> None:
        if self.workers.count > 1:
            self._network = DistributedDataParallel(self.model)

    @subnormals_flushed()
    def step(self, inputs: Tensor, targets: Tensor) -> StepResult:
        """Update the model on a batch (B, T). Every worker passes the same, whole batch."""
        workers = self.workers
        share = torch.stack([inputs, targets], dim=1)[workers.rank :: workers.count]
        passes = share.to(workers.device, torch.int64).split(
            max(1, self._tokens_per_pass // inputs.shape[1])
        )
        with pinned_weights(self.model) if len(passes) > 1 else nullcontext():
            loss = sum(self._backward(part, inputs.numel(), part is passes[-1]) for part in passes)
        self.steps_done += 1
        return StepResult(workers.sum(float(loss)), self.optimiser.update(self.steps_done))

    def _backward(self, pairs: Tensor, batch_tokens: int, is_last: bool) -> Tensor:
        """Add the gradient of these windows' part of the mean loss, and return that part."""
        network = self._network
        defer = isinstance(network, DistributedDataParallel) and not is_last
        with network.no_sync() if defer else nullcontext():  # type: ignore[operator]
            with torch.autocast(pairs.device.type, torch.bfloat16, enabled=self._autocast):
                logits = network(pairs[:, 0]).flatten(0, 1)
                objective = loss = F.cross_entropy(logits, pairs[:, 1].flatten(), reduction="sum")
                if self._teacher is not None:
                    with torch.no_grad():
                        taught = self._teacher(pairs[:, 0]).flatten(0, 1).softmax(-1)
                    distilled = F.cross_entropy(logits, taught.to(loss.dtype), reduction="sum")
                    objective = loss.lerp(distilled, self.recipe.distillation)
            # DistributedDataParallel averages over the workers, and the parts are to be summed.
            (objective * (self.workers.count / batch_tokens)).backward()
        return loss.detach() / batch_tokens
