"""Healing a student: its job, and the check of its result."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from math import isclose
from typing import Any

import torch
from torch import nn

from pympo.arguments.compress import HealArguments
from pympo.errors import InputError, option
from pympo.nn.checks import copy_model
from pympo.nn.conversion import free_gauge
from pympo.nn.discovery import count_parameters
from pympo.nn.loading import load_state_dict
from pympo.nn.weights import find_weights
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.run import Run
from pympo.store.checkpoint import Checkpoint
from pympo.store.joined import round_to_bfloat16
from pympo.system.devices import Workers
from pympo.system.modes import seeded, without_dropout
from pympo.system.products import has_native_bfloat16
from pympo.system.progress import remark, warn
from pympo.tasks.streams import HealingPlan
from pympo.training.batches import Batch, to_device
from pympo.training.distillation import (
    DistillationLoss,
    by_kind,
    default_learning_rate,
    healing_recipe,
    is_rounded,
)
from pympo.training.fit import Job, fit
from pympo.training.folder import JobFolder
from pympo.training.monitor import Monitor
from pympo.training.objectives import NextToken, Objective
from pympo.training.precision import exact_inference, narrow, widen

_NEGLIGIBLE_RISE = 1e-6
_SAME_LOSS = 1e-5  # relative; another number of threads sums in another order


@dataclass(frozen=True)
class Healer:
    asked: HealArguments
    teacher: nn.Module
    plan: HealingPlan
    budget: int
    """In parameters, or 0 for none."""
    workers: Workers
    monitor: Monitor

    def heal(self, given: nn.Module, start: Checkpoint, folder: JobFolder | None) -> nn.Module:
        """A copy of `given` after the steps that are left from `start`, unless that is worse."""
        stream = self.plan.batches(start.step)
        first = next(stream) if start.step < self.asked.steps or not self.plan.held_out else []
        checks = self.plan.held_out or first
        with without_dropout(self.teacher):
            before = self._mean_loss(given, checks)
            recorded = start.notes.setdefault("before", before)
            # A function has no hash, so it is known by the value that it gives the given student.
            if self.asked.loss and folder and not isclose(recorded, before, rel_tol=_SAME_LOSS):
                raise InputError(
                    f"{folder.checkpoint_file} differs in {option('loss')}: it began at "
                    f"{recorded:.6g}, not {before:.6g}; ask for the same again, or start afresh "
                    "under another name."
                )
            with self._learning_copy(given, start) as (student, dtypes):
                if start.step < self.asked.steps:
                    job = self._job(student, dtypes, first, chain([first], stream), start)
                    fit(job, folder, self.workers, self.monitor)
                if isinstance(student, PicoGPT) and is_rounded(student):  # or its files would grow
                    trained = student.named_parameters()
                    round_to_bfloat16(
                        student, {n for n, p in trained if p.requires_grad and p.ndim == 1}
                    )
            return self._better(given, student, before, self._mean_loss(student, checks))

    def heal_in_run(self, given: nn.Module, run: Run) -> nn.Module:
        """The same, where a run from `given` takes the plan's steps and saves them."""
        before = self._mean_loss(given, self.plan.held_out)
        run.job = replace(run.job, title="Healing")
        run.finish(self.monitor)
        student = run.model.train(given.training)
        if hasattr(given, "compression_report") and not self.budget:
            vars(student)["compression_report"] = given.compression_report
        return self._better(given, student, before, self._mean_loss(student, self.plan.held_out))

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

    @contextmanager
    def _learning_copy(
        self, given: nn.Module, start: Checkpoint
    ) -> Iterator[tuple[nn.Module, set[torch.dtype]]]:
        """While it learns, a frozen student is thawed, and one in half precision is float32.

        Yields it with the dtypes that it had, if it was widened.
        """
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
        with _tables_frozen(student) if self.plan.recipe is None else nullcontext():
            yield student, {*dtypes.values()}
        narrow(student, dtypes)
        if is_frozen:
            student.requires_grad_(False)

    def _objective(self, widened: bool = False) -> Objective:
        asked, plan = self.asked, self.plan
        if plan.recipe is not None:
            return NextToken(self.teacher, plan.recipe.distillation)
        return DistillationLoss(self.teacher, asked.loss, asked.logits, widened, plan.wrap)

    def _job(
        self,
        student: nn.Module,
        dtypes: set[torch.dtype],
        first: list[Batch],
        stream: Iterator[list[Batch]],
        start: Checkpoint,
    ) -> Job:
        """Autocast is on by default only in a task's own recipe, where it is known to be safe.

        A widened student's own casts to half precision are widened too, and so would be those made
        for autocast. So a float16 student goes without autocast, and a bfloat16 one under autocast
        keeps its casts.
        """
        asked, workers, grouping = self.asked, self.workers, None
        bfloat16 = bool(asked.bfloat16) and torch.float16 not in dtypes
        has_autocast = bfloat16 and has_native_bfloat16(workers.device)
        objective = self._objective(widened=bool(dtypes) and not has_autocast)
        if self.plan.recipe is not None:
            stated: dict[str, Any] = {"learning_rate": asked.lr, "bfloat16": asked.bfloat16}
            stated = {name: value for name, value in stated.items() if value is not None}
            recipe = replace(self.plan.recipe, budget=self.budget, **stated)
        else:
            rate = start.notes.get("lr") if asked.lr is None else asked.lr
            if rate is None:
                assert isinstance(objective, DistillationLoss)
                batch = to_device(first[0], workers.device)
                with without_dropout(student):
                    lr_scale = 1.0 if self.budget else objective.lr_scale(student, batch)
                rate = default_learning_rate(student, workers.sum(lr_scale) / workers.count)
            recipe, grouping = (
                healing_recipe(asked.steps, self.budget, rate, bfloat16),
                by_kind(student),
            )
        start.notes["lr"] = recipe.learning_rate
        return Job(
            "Healing",
            student,
            lambda _: stream,
            objective,
            recipe,
            start,
            grouping=grouping,
            bond_batches=self.plan.bond_batches,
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
