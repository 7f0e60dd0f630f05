"""Healing a student: its trainer, its checkpoint and the check of its result."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from math import isclose
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pympo.api.checkpointing import train_to_the_end
from pympo.errors import InputError, option
from pympo.nn.arguments import copy_model
from pympo.nn.discovery import count_parameters
from pympo.nn.loading import load_state_dict
from pympo.nn.swap import free_gauge
from pympo.nn.weights import find_weights
from pympo.picogpt.progress import train_with_progress
from pympo.picogpt.run import Run
from pympo.store.checkpoint import Checkpoint
from pympo.system.devices import Workers
from pympo.system.modes import differentiable_eval, seeded, without_dropout
from pympo.system.products import has_native_bfloat16
from pympo.system.progress import remark, warn
from pympo.tasks.streams import HealingPlan
from pympo.training.batches import Batch, to_device
from pympo.training.distillation import (
    DistillationLoss,
    LossFunction,
    by_kind,
    default_learning_rate,
    healing_recipe,
)
from pympo.training.monitor import Monitor
from pympo.training.objectives import NextToken, Objective
from pympo.training.precision import exact_inference, narrow, widen
from pympo.training.trainer import Trainer

_NEGLIGIBLE_RISE = 1e-6
_SAME_LOSS = 1e-5  # relative; another number of threads sums in another order


@dataclass(frozen=True)
class Healer:
    """The fields are the arguments of `pympo.heal`, with `budget` in parameters, or 0 for none."""

    teacher: nn.Module
    plan: HealingPlan
    workers: Workers
    steps: int
    budget: int
    lr: float | None = None
    loss: LossFunction | None = None
    logits: bool | None = None
    bfloat16: bool | None = None
    checkpoint: Path | None = None
    monitor: Monitor | None = None

    @property
    def stated(self) -> dict[str, Any]:
        """The fields of the plan's recipe that the caller chose."""
        optional = {"learning_rate": self.lr, "bfloat16": self.bfloat16}
        given = {name: value for name, value in optional.items() if value is not None}
        return {"steps": self.steps, "budget": self.budget, **given}

    def heal(self, given: nn.Module, start: Checkpoint) -> nn.Module:
        """A copy of `given` after the steps that are left from `start`, unless that is worse."""
        stream = self.plan.batches(start.step)
        first = next(stream) if start.step < self.steps or not self.plan.held_out else []
        checks = self.plan.held_out or first
        with without_dropout(self.teacher):
            before = self._mean_loss(given, checks)
            if "before" in start.notes:
                self._require_same_loss(start.notes["before"], before)
            start.notes["before"] = before
            student = self._trained_copy(given, start, first, stream)
            return self._better(given, student, before, self._mean_loss(student, checks))

    def heal_in_run(self, given: nn.Module, run: Run) -> nn.Module:
        """The same, where a run from `given` takes the plan's steps and saves them."""
        before = self._mean_loss(given, self.plan.held_out)
        to_continue = f"Repeat this command with {option('resume', True)}."
        train_with_progress(run, to_continue, "Healing", self.monitor)
        student = run.model.train(given.training)
        if hasattr(given, "compression_report") and not self.budget:
            vars(student)["compression_report"] = given.compression_report
        return self._better(given, student, before, self._mean_loss(student, self.plan.held_out))

    def _require_same_loss(self, recorded: float, found: float) -> None:
        """A function has no hash, so it is known by the value that it gives the given student."""
        if self.loss is not None and not isclose(recorded, found, rel_tol=_SAME_LOSS):
            raise InputError(
                f"{self.checkpoint} is of a request that differs in {option('loss')} (it began at "
                f"{recorded:.6g}, not {found:.6g}); ask for the same again, or start afresh under "
                "another name."
            )

    def _better(
        self, given: nn.Module, student: nn.Module, before: float, after: float
    ) -> nn.Module:
        where = "held-out batches" if self.plan.held_out else "the training data (too few to split)"
        change = f"On {where}, healing took the loss from {before:.4g} to {after:.4g}."
        if after <= before:
            remark(change)
        elif self.budget:
            warn(f"{change} It was pruned to {count_parameters(student):,} parameters.")
        else:
            say = remark if after < before + _NEGLIGIBLE_RISE else warn
            say(f"{change} The model is kept as it was; try more steps, or a lower {option('lr')}.")
            return copy_model(given)
        return student

    def _trained_copy(
        self,
        given: nn.Module,
        start: Checkpoint,
        first: list[Batch],
        stream: Iterator[list[Batch]],
    ) -> nn.Module:
        """While it learns, a frozen student is thawed, and one in half precision is float32."""
        student = copy_model(given)
        is_frozen = not any(parameter.requires_grad for parameter in student.parameters())
        if is_frozen:
            student.requires_grad_(True)
        dtypes = widen(student)
        if start.weights:
            student = load_state_dict(student, start.weights)
        if self.budget:
            student = free_gauge(student)
            vars(student).pop("compression_report", None)  # its bonds are about to change
        is_imitation = self.plan.recipe is None
        with (
            differentiable_eval(student),
            _tables_frozen(student) if is_imitation else nullcontext(),
        ):
            if start.step < self.steps:
                trainer = self._trainer(student, {*dtypes.values()}, first, start.notes.get("lr"))
                student.eval()
                trainer.resume(start.step, start.optimiser)
                self._take_steps(trainer, chain([first], stream), start)
        narrow(student, dtypes)
        return student.requires_grad_(False) if is_frozen else student

    def _objective(self, widened: bool = False) -> Objective:
        if self.plan.recipe is not None:
            return NextToken(self.teacher, self.plan.recipe.distillation)
        return DistillationLoss(self.teacher, self.loss, self.logits, widened, self.plan.wrap)

    def _trainer(
        self,
        student: nn.Module,
        dtypes: set[torch.dtype],
        first: list[Batch],
        earlier_lr: float | None,
    ) -> Trainer:
        """Autocast is on by default only in a task's own recipe, where it is known to be safe.

        `dtypes` are those that a widened student had. Its own casts to half precision are widened
        too, and so would be those made for autocast. So a float16 student goes without autocast,
        and a bfloat16 one under autocast keeps its casts.
        """
        workers = self.workers
        bfloat16 = bool(self.bfloat16) and torch.float16 not in dtypes
        has_autocast = bfloat16 and has_native_bfloat16(workers.device)
        objective = self._objective(widened=bool(dtypes) and not has_autocast)
        if self.plan.recipe is not None:
            return Trainer(student, replace(self.plan.recipe, **self.stated), objective, workers)
        rate = earlier_lr if self.lr is None else self.lr
        if rate is None:
            assert isinstance(objective, DistillationLoss)
            batch = to_device(first[0], workers.device)
            lr_scale = 1.0 if self.budget else objective.lr_scale(student, batch)
            rate = default_learning_rate(student, workers.sum(lr_scale) / workers.count)
        recipe = healing_recipe(self.steps, self.budget, rate, bfloat16)
        return Trainer(student, recipe, objective, workers, grouping=by_kind(student))

    def _take_steps(
        self, trainer: Trainer, stream: Iterator[list[Batch]], start: Checkpoint
    ) -> None:
        def snapshot() -> Checkpoint:
            weights, moments = trainer.model.state_dict(), trainer.optimiser.state()
            notes = start.notes | {"lr": trainer.recipe.learning_rate}
            return Checkpoint(start.request, weights, notes, trainer.steps_done, moments)

        train_to_the_end(
            trainer,
            stream,
            "Healing",
            snapshot,
            self.checkpoint,
            self.monitor,
            self.plan.bond_batches,
        )

    def _mean_loss(self, model: nn.Module, batches: list[Batch]) -> float:
        """In the model's own dtypes. All workers get the same number, and so decide alike."""
        objective, workers, total = self._objective(), self.workers, 0.0
        with without_dropout(model), exact_inference(model), seeded(workers.device, 0):
            for batch in batches:
                loss = objective.loss(model, to_device(batch, workers.device)).reported
                total += objective.weight(batch) * float(loss)
        return workers.sum(total) / workers.sum(sum(map(objective.weight, batches)))


@contextmanager
def _tables_frozen(student: nn.Module) -> Iterator[None]:
    """Tables that a budget fitted stay as they are: a short healing never meets most rows."""
    weights = find_weights(student)
    tables = [
        w.form for w in weights if w.form and not w.cores and (w.embeddings or w.kind == "banded")
    ]
    held = [p for table in tables for p in table.parameters() if p.requires_grad]
    if len(held) == sum(p.requires_grad for p in student.parameters()):
        held = []
    for parameter in held:
        parameter.requires_grad = False
    yield
    for parameter in held:
        parameter.requires_grad = True
