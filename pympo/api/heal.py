"""`pympo.heal`: distilling any model from its original."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from math import inf
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pympo.api.healer import Healer
from pympo.api.user_batches import UserBatches
from pympo.compression.budget import budget_in_parameters
from pympo.errors import InputError, option
from pympo.nn.discovery import count_parameters, fingerprint
from pympo.picogpt.files.models import Name
from pympo.store.checkpoint import Checkpoint, read_checkpoint, require_same_request
from pympo.system.devices import Workers, join_workers
from pympo.system.progress import Progress, overall, remark, share, showing
from pympo.system.threads import using_threads
from pympo.tasks import Task, open_task
from pympo.tasks.streams import HealingPlan
from pympo.tensor.layout import require_positive_integers
from pympo.training.distillation import LossFunction, is_rounded
from pympo.training.monitor import Callback, Monitor, TensorBoard

DEFAULT_STEPS = 64


@torch.inference_mode(False)
def heal(
    student: nn.Module | Name,
    teacher: nn.Module | Name,
    batches: Iterable[Any] | None = None,
    steps: int = DEFAULT_STEPS,
    budget: float | None = None,
    *,
    data: Any = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    label_field: str | None = None,
    tokenizer: Any = None,
    loss: LossFunction | None = None,
    logits: bool | None = None,
    lr: float | None = None,
    bfloat16: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    callback: Callback | None = None,
    tensorboard: TensorBoard = None,
) -> Any:
    """Train a copy of `student` to give `teacher`'s outputs (knowledge distillation).

    Neither model runs with dropout, and neither is changed. Integers in rounded weights stay fixed,
    while their scales, the biases and the norms learn. Under torchrun, every process makes the same
    call, and each batch is shared among them.

    Args:
        student: Any module, or anything that `pympo.load` opens.
        teacher: The same, on the student's device. It computes in its own dtype.
        batches: Inputs, as `compress` takes them, one for each step and repeated if need be. About
            a tenth is held out. Without them or `data`, a language model samples its own text.
        steps: The number of updates.
        budget: The most parameters to end with, or a fraction of the teacher's. The bonds are
            pruned to it on the way.
        data: Instead of batches, the files that `pympo compress --data` takes. A PicoGPT then
            learns from the text as well as from its teacher, by the recipe of `pympo.train`.
        encoding, raw, text_field, label_field: How to read `data`, as for `pympo.evaluate`.
        tokenizer: For `data`, if the teacher was not loaded with one.
        loss: Maps the student's output and the teacher's to a scalar. By default it is the KL
            divergence for logits, and the squared error for any other output.
        logits: Whether the output is logits. By default, only if it is named so.
        lr: The peak learning rate. By default it follows the student's size, scale and damage.
        bfloat16: Whether the student runs under autocast, on a device that has bfloat16 natively.
            By default only a PicoGPT with `data` does.
        checkpoint: A file to save to, now and then and on Ctrl-C. The same call resumes from it,
            and any other call is refused.
        progress: False hides it. By default it shows on a terminal and in a notebook.
        callback: Called after each step with a dict of numbers: `step`, `train_loss`,
            `learning_rate` and `gradient_norm`. Under torchrun, only the first process calls it.
        tensorboard: A folder in which to write those and the bonds' entropies for TensorBoard.

    Returns:
        The healed copy. If it is worse than `student` on the held-out batches, there is a warning,
        and the result is a copy of `student` instead, unless `budget` pruned it.

    >>> import pympo, torch
    >>> model, x = torch.nn.Sequential(torch.nn.Linear(64, 64)), torch.randn(256, 8).repeat(1, 8)
    >>> small = pympo.compress(model, chi=8)
    >>> healed = pympo.heal(small, model, x.split(64), steps=30)
    >>> bool((healed(x) - model(x)).norm() < (small(x) - model(x)).norm())
    True
    """
    require_positive_integers("steps", steps)
    require_learning_rate(lr)
    monitor = Monitor(callback, tensorboard)
    reading = {
        "encoding": encoding,
        "raw": raw,
        "text_field": text_field,
        "label_field": label_field,
    }
    has_data = data is not None or any(reading.values())
    if has_data and batches is not None:
        raise InputError("Give either batches or data, and not both.")
    with showing(progress), using_threads(), overall("Healing"):
        with share(0):
            given = open_task(student, None, tokenizer)
            place = None if isinstance(teacher, nn.Module) else given.device
            task = open_task(teacher, place, tokenizer)
        if task.device != given.device:
            raise InputError(
                f"The student is on {given.device} and the teacher on {task.device}; move one."
            )
        if not task.reads_like(given):
            raise InputError(
                "The student and the teacher have different tokens; "
                "name the model that the student was made from."
            )
        data = task.read_data(data, **reading) if has_data else None
        own = None if batches is None else UserBatches(batches, task.network)
        size = 0 if budget is None else budget_in_parameters(budget, count_parameters(task.network))
        size = size if size < count_parameters(given.network) else 0

        with join_workers(given.device) as workers:
            path = None if checkpoint is None else Path(checkpoint)
            start = Checkpoint({}, {})
            if path is not None:
                request = {
                    "student": fingerprint(given.network),
                    "teacher": fingerprint(task.network),
                    "data": task.data_digest(data),
                    "tokenizer": task.tokenizer_digest(),
                    "frozen": _frozen_digest(given.network),
                    "loss": getattr(loss, "__name__", loss and type(loss).__name__),
                    "steps": steps,
                    "budget": size,
                    "logits": logits,
                    "lr": lr,
                    "bfloat16": bfloat16,
                }
                with workers.leader_first():
                    start = _resumed(path, request, own)
            with share(0):
                if own is not None:
                    plan = own.plan(workers, may_split=loss is None)
                else:
                    may_train = loss is None and (size > 0 or not is_rounded(given.network))
                    as_run = may_train and task.training_plan(given.network, data, steps, workers)
                    plan = as_run or _imitation_plan(task, data, steps, workers)
            healer = Healer(
                task.network, plan, workers, steps, size, lr, loss, logits, bfloat16, path, monitor
            )
            healed = healer.heal(given.network, start)
    vars(healed).pop("compression_stages", None)
    return healed


def require_learning_rate(lr: float | None) -> None:
    if lr is not None and not 0 <= lr < inf:
        raise InputError(f"{option('lr')} must be a finite number from 0 up, not {lr}.")


def _frozen_digest(student: nn.Module) -> str:
    """A hash of the names of the parameters that stay fixed. A wholly frozen student is thawed."""
    trains = {name: parameter.requires_grad for name, parameter in student.named_parameters()}
    frozen = sorted(name for name in trains if not trains[name]) if any(trains.values()) else []
    return sha256(" ".join(frozen).encode()).hexdigest()


def _imitation_plan(task: Task, data: Any, steps: int, workers: Workers) -> HealingPlan:
    batches, held_out = task.healing_batches(data, steps, workers), []
    with suppress(InputError):  # the data are too few to have a validation split
        held_out = task.held_out_batches(data)
    return HealingPlan(batches, held_out, task.wrap)


def _resumed(path: Path, request: dict[str, Any], batches: UserBatches | None) -> Checkpoint:
    """What `path` holds of this request, or else its start.

    Batches that are drawn at random differ whenever they are read. They may go on from an
    unfinished checkpoint, but a finished one would come back without having seen them.
    """
    digest, is_repeatable = batches.digest() if batches else ("none", True)
    recorded = request | {"batches": digest}
    if not path.exists():
        return Checkpoint(recorded, {})
    start = read_checkpoint(path, request)
    if is_repeatable or start.step == request["steps"]:
        require_same_request(path, start.request, {"batches": digest})
    if start.request.get("batches") != digest:
        start.notes.pop("before", None)  # which was measured on other batches
    remark(f"Resuming at step {start.step}.")
    return replace(start, request=recorded)
