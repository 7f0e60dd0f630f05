"""`pympo.heal`: distilling any model from its original."""

from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from typing import Any

import torch
from torch import nn

from pympo.api.healer import Healer
from pympo.api.models import device_for, open_task, with_tokens_of
from pympo.api.user_batches import UserBatches
from pympo.arguments.base import verb
from pympo.arguments.compress import HealArguments
from pympo.compression.budget import budget_in_parameters
from pympo.data.corpora import data_to_resume
from pympo.errors import InputError
from pympo.nn.discovery import count_parameters, fingerprint
from pympo.store.checkpoint import Checkpoint, require_same_request
from pympo.system.devices import Workers, running
from pympo.tasks import Task
from pympo.tasks.streams import HealingPlan
from pympo.training.distillation import is_rounded
from pympo.training.folder import JobFolder
from pympo.training.monitor import Monitor


class _CheckpointFile(JobFolder):
    """A caller's `checkpoint`, in a folder that is the caller's too."""

    to_continue = "make the same call again."


@verb(HealArguments)
def heal(asked: HealArguments) -> Any:
    """Train a copy of `student` to give `teacher`'s outputs (knowledge distillation).

    Neither model runs with dropout, and neither is changed. Integers in rounded weights stay fixed,
    while their scales, the biases and the norms learn. Under torchrun, every process makes the same
    call, and each batch is shared among them.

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
    file = asked.checkpoint
    monitor = Monitor(asked.callback, asked.tensorboard)
    live = asked.student if isinstance(asked.student, nn.Module) else asked.teacher
    with running(device_for(live, asked.device), asked.threads, asked.progress) as workers:
        return distil(asked, file and _CheckpointFile(file.parent, file.name), workers, monitor)


@torch.inference_mode(False)
def distil(
    asked: HealArguments, folder: JobFolder | None, workers: Workers, monitor: Monitor
) -> nn.Module:
    """`heal`, within a job that is already running."""
    given = open_task(asked.student, workers.device, asked.tokenizer)
    task = with_tokens_of(given, open_task(asked.teacher, workers.device, asked.tokenizer))
    if task.device != given.device:
        raise InputError(
            f"The student is on {given.device} and the teacher on {task.device}; move one."
        )
    if not task.reads_like(given):
        raise InputError(
            "The student and the teacher have different tokens; "
            "name the model that the student was made from."
        )
    data = task.read_data(asked.data, **asked.reading) if asked.has_data else None
    if folder is not None:
        data = data_to_resume(data, folder.checkpoint_file)
    own = None if asked.batches is None else UserBatches(asked.batches, task.network)
    budget, start = 0, Checkpoint()
    if asked.budget is not None:
        budget = budget_in_parameters(asked.budget, count_parameters(task.network))
        budget = budget if budget < count_parameters(given.network) else 0
    if folder is not None:
        request = {
            "student": fingerprint(given.network),
            "teacher": fingerprint(task.network),
            "data": task.data_digest(data),
            "tokenizer": task.tokenizer_digest(),
            "frozen": _frozen_digest(given.network),
            "loss": getattr(asked.loss, "__name__", asked.loss and type(asked.loss).__name__),
            "budget": budget,
        }
        with workers.leader_first():
            start = _start(folder, request | asked.request(), own)
    if own is not None:
        plan = own.plan(workers, may_split=asked.loss is None)
    else:
        may_train = asked.loss is None and (budget > 0 or not is_rounded(given.network))
        as_run = may_train and task.training_plan(given.network, data, asked.steps, workers)
        plan = as_run or _imitation_plan(task, data, asked.steps, workers)
    healer = Healer(asked, task.network, plan, budget, workers, monitor)
    healed = healer.heal(given.network, start, folder)
    vars(healed).pop("compression_stages", None)
    return healed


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


def _start(folder: JobFolder, request: dict[str, Any], batches: UserBatches | None) -> Checkpoint:
    """What the folder holds of this request, or else its start.

    Batches that are drawn at random differ whenever they are read. They may go on from an
    unfinished checkpoint, but a finished one would come back without having seen them.
    """
    digest, is_repeatable = batches.digest() if batches else ("none", True)
    start = folder.start(request)
    if is_repeatable or start.step == request["steps"]:
        require_same_request({"batches": digest}, start.request, str(folder.checkpoint_file))
    if start.request.get("batches") != digest:
        start.notes.pop("before", None)  # which was measured on other batches
    return replace(start, request=start.request | request | {"batches": digest})
