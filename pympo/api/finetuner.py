"""Training the parameters of a model that require gradients, with a checkpoint of those alone."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor, nn

from pympo.api.checkpointing import train_to_the_end
from pympo.nn.formats.adapted import adapted_in
from pympo.store.checkpoint import Checkpoint
from pympo.system.devices import Workers
from pympo.system.modes import differentiable_eval
from pympo.system.products import has_native_bfloat16
from pympo.tasks.streams import FinetuningPlan
from pympo.training.monitor import Monitor
from pympo.training.optimisers import Group
from pympo.training.precision import narrow, widen
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer


@dataclass(frozen=True)
class Finetuner:
    plan: FinetuningPlan
    recipe: Recipe
    workers: Workers = field(default_factory=Workers)
    checkpoint: Path | None = None
    monitor: Monitor | None = None

    def train(self, model: nn.Module, head: set[nn.Parameter], start: Checkpoint) -> None:
        """Take the steps that are left from `start`, in place and without dropout.

        `head` are the parameters that train but are no adapter's. A half-precision model computes
        in float32, unless autocast runs it and all that trains is float32 already. Autocast to
        bfloat16 cannot run float16 weights.
        """
        trained: dict[str, Tensor] = {
            name: p for name, p in model.named_parameters() if p.requires_grad
        }
        has_autocast = self.recipe.bfloat16 and has_native_bfloat16(self.workers.device)
        has_float16 = any(p.dtype == torch.float16 for p in model.parameters())
        runs_as_is = (
            has_autocast and not has_float16 and all(p.itemsize > 2 for p in trained.values())
        )
        dtypes = {} if runs_as_is else widen(model)
        # The scales are computed, so on another machine they could differ in their last bits.
        own = trained | {f"{n}.update_scale": f.update_scale for n, f in adapted_in(model).items()}
        with torch.no_grad():
            for name, values in start.weights.items():
                own[name].copy_(values)

        def grouping(_: str, parameter: Tensor) -> Group:
            return "head" if parameter in head else "outer"

        def snapshot() -> Checkpoint:
            state = trainer.optimiser.state()
            return replace(start, weights=own, step=trainer.steps_done, optimiser=state)

        with differentiable_eval(model):
            trainer = Trainer(
                model, self.recipe, self.plan.objective, self.workers, grouping=grouping
            )
            model.eval()
            trainer.resume(start.step, start.optimiser)
            batches = self.plan.batches(start.step)
            train_to_the_end(
                trainer, batches, "Fine-tuning", snapshot, self.checkpoint, self.monitor
            )
        narrow(model, dtypes)
