"""`pympo.finetune`: training an adapter on a user's data. The command of that name calls it."""

from contextlib import ExitStack
from textwrap import shorten
from typing import Any

import torch
from torch import nn

from pympo.api.destination import claimed
from pympo.api.models import device_for, open_model
from pympo.arguments.base import verb
from pympo.arguments.finetune import FinetuneArguments
from pympo.data.corpora import data_to_resume
from pympo.errors import InputError, option
from pympo.hf.heads import takes_new_head, untrained_head, with_new_head
from pympo.nn.adapters import add_adapter, describe_adapter, resolve_kind
from pympo.nn.checks import copy_model
from pympo.nn.discovery import fingerprint
from pympo.nn.formats.adapted import adapted_in
from pympo.store.adapter import refuse_overwriting_base
from pympo.store.base import Store
from pympo.store.checkpoint import Checkpoint
from pympo.system.atomic import require_destination
from pympo.system.devices import Workers, running
from pympo.system.modes import seeded
from pympo.system.products import has_native_bfloat16
from pympo.system.progress import remark, warn
from pympo.tasks import Task, TextClassifier, task_for
from pympo.tasks.classifier import read_rows
from pympo.tasks.streams import FinetuningPlan
from pympo.tensor.networks.description import Network
from pympo.training.fit import Job, fit
from pympo.training.folder import JobFolder
from pympo.training.monitor import Monitor
from pympo.training.optimisers import Group
from pympo.training.precision import narrow, widen
from pympo.training.recipes import Recipe, adapter_recipe

_ADAPTER_ARGUMENTS = ("adapter", "chi", "targets", "modes", "sites")


@verb(FinetuneArguments)
@torch.inference_mode(False)
def finetune(asked: FinetuneArguments) -> Any:
    """Give a copy of a language model or a classifier an adapter, and train that on `data`.

    It uses Adam without dropout. A model that has an adapter trains that one further. An encoder
    without a classifier's head, such as BERT, gets one for the classes that `data` names. The
    head of a live classifier trains too, unless it is the one that its base has.

    Returns:
        The model with its adapter. Its `finetuning_scores` maps "before" and "after" to the
        held-out `loss` and `accuracy`. Under torchrun only the first process saves and scores.

    >>> import pathlib, pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     text = pathlib.Path(folder, "book.txt")
    ...     _ = text.write_text("To be, or not to bee? " * 50)
    ...     tuned = pympo.finetune("shakespeare-chi16", text, steps=10, context=32, device="cpu")
    >>> tuned.finetuning_scores["after"]["loss"] < tuned.finetuning_scores["before"]["loss"]
    True
    """
    resolve_kind(asked.adapter or "mpo", asked.chi)
    out = asked.out
    folder = JobFolder.beside(out, "finetuning") if out else None
    monitor = Monitor(asked.callback, asked.tensorboard, folder.path if folder else None)
    with (
        running(device_for(asked.model, asked.device), asked.threads, asked.progress) as workers,
        ExitStack() as stack,
    ):
        if folder and workers.is_leader:
            stack.enter_context(claimed(out, needs_parent=True))
            folder.require_room(resume=asked.resume, overwrite=asked.overwrite)
            require_destination(out, is_folder=out.is_dir(), replace=asked.overwrite)
        with seeded(torch.device("cpu"), asked.seed):
            task, store, data, plan, request = _prepare(asked, folder, workers)
        network, start = task.network, Checkpoint()
        if folder:
            with workers.leader_first():
                if workers.is_leader and not asked.resume:
                    folder.clear()
                start = folder.start(request)
        if workers.is_leader and not start.notes:
            start.notes["before"] = task.held_out_score(network, data)
        recipe = adapter_recipe(asked.steps, asked.lr, asked.bfloat16)
        train_adapter(
            network, _beside_adapter(network), plan, recipe, start, folder, workers, monitor
        )
        if not workers.is_leader:
            return network
        task.record_data(network, data, trained=True)
        if folder:
            store.write(network, out)
            folder.clear()
        before, after = start.notes["before"], task.held_out_score(network, data)
        if after["loss"] > before["loss"]:
            warn(
                f"The held-out loss rose from {before['loss']:.4f} to {after['loss']:.4f}; "
                f"try a lower {option('lr')}, or on little data fewer {option('steps')}."
            )
    vars(network)["finetuning_scores"] = {"before": before, "after": after}
    return network


def train_adapter(
    model: nn.Module,
    head: set[nn.Parameter],
    plan: FinetuningPlan,
    recipe: Recipe,
    start: Checkpoint,
    folder: JobFolder | None = None,
    workers: Workers | None = None,
    monitor: Monitor | None = None,
) -> None:
    """Train the parameters that require gradients, with a checkpoint of those alone.

    `head` are the parameters that train but are no adapter's. A half-precision model computes in
    float32, unless autocast runs it and all that trains is float32 already. Autocast to bfloat16
    cannot run float16 weights.
    """
    workers = workers or Workers()
    trained: dict[str, torch.Tensor] = {
        n: p for n, p in model.named_parameters() if p.requires_grad
    }
    has_autocast = recipe.bfloat16 and has_native_bfloat16(workers.device)
    has_float16 = any(p.dtype == torch.float16 for p in model.parameters())
    runs_as_is = has_autocast and not has_float16 and all(p.itemsize > 2 for p in trained.values())
    dtypes = {} if runs_as_is else widen(model)
    # The scales are computed, so on another machine they could differ in their last bits.
    saved = trained | {f"{n}.update_scale": f.update_scale for n, f in adapted_in(model).items()}
    with torch.no_grad():
        for name, values in start.weights.items():
            saved[name].copy_(values)

    def grouping(_: str, parameter: torch.Tensor) -> Group:
        return "head" if parameter in head else "outer"

    job = Job("Fine-tuning", model, plan.batches, plan.objective, recipe, start, saved, grouping)
    fit(job, folder, workers, monitor)
    narrow(model, dtypes)


def _prepare(
    asked: FinetuneArguments, folder: JobFolder | None, workers: Workers
) -> tuple[Task, Store, Any, FinetuningPlan, dict[str, Any]]:
    """The model with its adapter, its data and their batches, and with `out` the whole request."""
    network, store = open_model(asked.model, workers.device, asked.tokenizer)
    task, is_live, request = task_for(network, asked.tokenizer), store.source is None, {}
    if asked.out:
        request = {"model": fingerprint(network), "tokenizer": task.tokenizer_digest()}
        store.require_room(network, asked.out)
        refuse_overwriting_base(asked.out, store.base_of(network))
    if is_live:
        task = task.holding(copy_model(network))
    task, data, new_head = _with_data(task, asked.data, asked.reading, asked.tokenizer)
    if is_live and isinstance(task, TextClassifier) and not adapted_in(task.network):
        new_head = new_head or untrained_head(task.network)
    if folder and asked.resume:
        data = data_to_resume(data, folder.checkpoint_file)
    plan = task.finetuning_plan(data, asked.batch_size, asked.context, asked.seed, workers)
    _add_adapter(task.network, asked)
    for parameter in new_head:
        parameter.requires_grad = True
    stated = {
        name: value for name, value in asked.request().items() if name not in _ADAPTER_ARGUMENTS
    }
    request |= plan.request | _adapter_record(task.network, asked) | stated
    return task, store, data, plan, request


def _add_adapter(network: nn.Module, asked: FinetuneArguments) -> None:
    if not adapted_in(network):
        kind = asked.adapter or "mpo"
        add_adapter(network, kind, asked.chi, asked.targets, modes=asked.modes, sites=asked.sites)
    elif stated := [name for name in _ADAPTER_ARGUMENTS if getattr(asked, name) is not None]:
        raise InputError(
            "The model already has an adapter, which would train further; "
            f"leave out {option(stated[0])}, or start from its base."
        )


def _adapter_record(network: nn.Module, asked: FinetuneArguments) -> dict[str, Any]:
    """The adapter as JSON that is equal however it was asked for."""
    found, forms = describe_adapter(network) or {}, adapted_in(network)
    return {
        "adapter": repr(asked.adapter) if isinstance(asked.adapter, Network) else found["kind"],
        "chi": found["chi"],
        "targets": list(forms),
        "modes": [list(p.shape) for form in forms.values() for p in form.update.parameters()],
    }


def _with_data(
    task: Task, data: Any, reading: dict[str, Any], tokenizer: Any
) -> tuple[Task, Any, list[nn.Parameter]]:
    """The task to train, its data, and the parameters of the head that an encoder has gained."""
    if task.can_finetune:
        return task, task.read_data(data, **reading), []
    if not takes_new_head(task.network):
        raise InputError(
            f"A {type(task.network).__name__} is no language model or text classifier; give it "
            "an adapter with pympo.add_adapter, and train that in a loop of your own."
        )
    if adapted_in(task.network):
        raise InputError(
            "An encoder that has an adapter cannot take a new head; merge the adapter first, "
            f"by an export with {option('format', 'hf')}."
        )
    rows = read_rows(data, None, **reading)
    network, head = with_new_head(task.network, rows.classes)
    names = shorten(", ".join(rows.classes), 200, placeholder=" …")
    remark(f"The model gets a new head for {len(rows.classes)} classes: {names}.")
    return TextClassifier(network, tokenizer), rows, head


def _beside_adapter(network: nn.Module) -> set[nn.Parameter]:
    updates = {p for form in adapted_in(network).values() for p in form.update.parameters()}
    return {parameter for parameter in network.parameters() if parameter not in updates}
