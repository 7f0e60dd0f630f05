"""`pympo.heal`: distilling any model from its original."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from itertools import chain, islice
from math import isfinite
from pathlib import Path
from signal import SIGTERM
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pympo.compression.budget import budget_in_parameters
from pympo.errors import InputError, PympoError, option
from pympo.files.healing import HealingCheckpoint, read_healing
from pympo.files.models import Name
from pympo.mpo.layout import require_positive_integers
from pympo.nn.discovery import count_parameters, digest_of, fingerprint
from pympo.nn.loading import load_state_dict
from pympo.nn.swap import free_gauge
from pympo.nn.weights import find_weights
from pympo.system.devices import Workers, join_workers
from pympo.system.modes import differentiable_eval, without_dropout
from pympo.system.progress import Progress, remark, showing, track
from pympo.system.signals import deferred_signals
from pympo.system.threads import using_threads
from pympo.tasks import Task, open_task
from pympo.tasks.streams import BatchStream, endless, shared_out
from pympo.training.batches import tensors_in, to_device
from pympo.training.distillation import (
    DistillationLoss,
    LossFunction,
    by_kind,
    default_learning_rate,
    healing_recipe,
)
from pympo.training.inputs import as_iterable, prepared
from pympo.training.precision import narrow, widen
from pympo.training.trainer import Trainer

DEFAULT_STEPS = 64
_SECONDS_BETWEEN_SAVES = 300


class Plan(NamedTuple):
    steps: int
    budget: int
    """In parameters; 0 for none."""
    lr: float | None
    loss: LossFunction | None = None
    logits: bool | None = None


class Stopped(KeyboardInterrupt):
    """A signal ended healing, after its checkpoint was saved."""

    def __init__(self, signal: int) -> None:
        super().__init__()
        self.signal = signal


@torch.inference_mode(False)
def heal(
    student: nn.Module | Name,
    teacher: nn.Module | Name,
    batches: Iterable[Any] | None = None,
    steps: int = DEFAULT_STEPS,
    budget: float | None = None,
    *,
    loss: LossFunction | None = None,
    logits: bool | None = None,
    lr: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
) -> Any:
    """A copy of `student`, trained to give `teacher`'s outputs. Neither runs with dropout.

    Under torchrun, every process makes the same call, and each batch is shared among them.

    Args:
        student, teacher: Any modules, or anything that `pympo.load` opens. On one device.
        batches: Inputs, as `compress` takes them, one for each step and repeated if need be.
            Without them, a language model samples its own text.
        budget: The most parameters to end with, or a fraction of the teacher's. The bonds are
            pruned to it on the way.
        loss: From the student's output and the teacher's to a scalar. By default the divergence
            for logits, and the squared error for any other output.
        logits: Whether the output is logits. By default, only if it is named so.
        lr: The peak learning rate. By default it follows the student's size, scale and damage.
        checkpoint: A file to save to, every few minutes and on Ctrl-C. The same call resumes it.
        progress: False hides it. By default it shows on a terminal and in a notebook.

    >>> import pympo, torch
    >>> model, x = torch.nn.Sequential(torch.nn.Linear(64, 64)), torch.randn(256, 8).repeat(1, 8)
    >>> small = pympo.compress(model, chi=8)
    >>> healed = pympo.heal(small, model, x.split(64), steps=30)
    >>> bool((healed(x) - model(x)).norm() < (small(x) - model(x)).norm())
    True
    """
    require_positive_integers("steps", steps)
    with showing(progress), using_threads():
        opened = open_task(student)
        pupil = deepcopy(opened.network) if isinstance(student, nn.Module) else opened.network
        device = opened.device
        master = open_task(teacher, None if isinstance(teacher, nn.Module) else device)
        if (other := master.device) != device:
            raise InputError(f"The student is on {device} and the teacher on {other}; move one.")
        size = (
            0 if budget is None else budget_in_parameters(budget, count_parameters(master.network))
        )
        size = size if size < count_parameters(pupil) else 0
        path = None if checkpoint is None else Path(checkpoint)
        request: dict[str, Any] = {"steps": steps, "budget": size, "logits": logits}
        if path is not None:
            request |= {"student": fingerprint(pupil), "teacher": fingerprint(master.network)}
            request |= {"loss": getattr(loss, "__name__", loss and type(loss).__name__)}
            request |= {"batches": _digest(batches)}
        with join_workers(device) as workers:
            with workers.leader_first():
                start = read_healing(path, request) if path and path.exists() else None
            lessons = _lessons(master, batches, steps, workers)
            start = start or HealingCheckpoint(request, {})
            plan = Plan(steps, size, lr, loss, logits)
            return distil(pupil, master.network, lessons, plan, start, path, workers)


def _digest(batches: object) -> str | None:
    """Of batches that can be read without using them up."""
    if not isinstance(batches, list | tuple | Mapping | Tensor):
        return None
    return digest_of(tensors_in(batches))


def _lessons(
    teacher: Task, batches: Iterable[Any] | None, steps: int, workers: Workers
) -> BatchStream:
    if batches is None:
        return teacher.healing_batches(None, steps, workers)
    return lambda done: (
        shared_out(prepared(batch, teacher.network), workers)
        for batch in islice(endless(as_iterable(batches)), done, None)
    )


def distil(
    student: nn.Module,
    teacher: nn.Module,
    lessons: BatchStream,
    plan: Plan,
    start: HealingCheckpoint,
    path: Path | None,
    workers: Workers,
) -> nn.Module:
    """Take the steps that are left after `start`, whose weights replace the student's if any."""
    steps = plan.steps
    with ExitStack() as stack:
        was_half = stack.enter_context(_trainable(student, lambda: student))
        if start.weights:
            student = load_state_dict(student, start.weights)
        if plan.budget:
            student = free_gauge(student)
            vars(student).pop("compression_report", None)  # its bonds are about to change
        for context in (
            without_dropout(teacher),
            differentiable_eval(student),
            _tables_held(student),
        ):
            stack.enter_context(context)
        objective, stream = (
            DistillationLoss(teacher, plan.loss, plan.logits, was_half),
            lessons(start.step),
        )
        if (rate := start.notes.get("lr") if plan.lr is None else plan.lr) is None:
            first = next(stream)
            stream, batch = chain([first], stream), to_device(first[0], workers.device)
            lr_scale = 1.0 if plan.budget else objective.lr_scale(student, batch)
            rate = default_learning_rate(student, workers.sum(lr_scale) / workers.count)
        start = replace(start, weights={}, notes=start.notes | {"lr": rate})
        recipe = healing_recipe(steps, plan.budget, rate)
        trainer = Trainer(student, recipe, objective, workers, grouping=by_kind(student))
        student.eval()
        trainer.resume(start.step, start.optimiser)
        signals = stack.enter_context(deferred_signals()) if path else []

        losses, saved = [], time.monotonic()
        for _ in track(range(start.step, steps), "Healing"):
            passes = next(stream)
            if trainer.bonds_are_due:
                trainer.adapt_bonds(passes)
            result = trainer.step(passes)
            if not isfinite(result.loss + result.gradient_norm):
                raise PympoError(
                    f"Healing met a loss that is not finite at step {trainer.steps_done}; "
                    f"check the data, or lower {option('lr')} from {recipe.learning_rate}."
                )
            losses.append(result.loss)
            stop = workers.sum(len(signals)) > 0
            is_due = time.monotonic() > saved + _SECONDS_BETWEEN_SAVES
            if path and workers.is_leader and (stop or is_due or trainer.steps_done == steps):
                state = {"weights": student.state_dict(), "optimiser": trainer.optimiser.state()}
                replace(start, step=trainer.steps_done, **state).write(path)
                saved = time.monotonic()
            if stop:
                raise Stopped(next(iter(signals), SIGTERM))
    if tenth := len(losses) // 10:
        early, late = fmean(losses[:tenth]), fmean(losses[-tenth:])
        remark(f"The distance from the teacher went from {early:.3g} to {late:.3g}.")
    return student


@contextmanager
def _trainable(student: nn.Module, result: Callable[[], nn.Module]) -> Iterator[bool]:
    """For a while, a frozen student learns, and one in half precision is float32. Yields which.

    `result` gives the student afterwards, since a bare layer is replaced when its kind changes.
    """
    is_frozen = not any(parameter.requires_grad for parameter in student.parameters())
    if is_frozen:
        student.requires_grad_(True)
    dtypes = widen(student)
    yield bool(dtypes)
    student = result()
    if is_frozen:
        student.requires_grad_(False)
    narrow(student, dtypes)


@contextmanager
def _tables_held(student: nn.Module) -> Iterator[None]:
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
