"""`pympo.finetune`: training an adapter on a user's data. The command of that name calls it."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from textwrap import shorten
from typing import Any

import torch
from torch import nn

from pympo.api.destination import claimed, require_room_for
from pympo.api.finetuner import Finetuner
from pympo.api.finetuning_folder import FinetuningFolder
from pympo.api.heal import require_learning_rate
from pympo.errors import InputError, option
from pympo.hf.heads import takes_new_head, untrained_head, with_new_head
from pympo.hf.models import base_of
from pympo.nn.adapters import add_adapter, describe_adapter, resolve_kind
from pympo.nn.arguments import copy_model
from pympo.nn.discovery import fingerprint
from pympo.nn.formats.adapted import adapted_in
from pympo.nn.modes import StatedModes, checked_modes
from pympo.picogpt.files.models import Name
from pympo.store.adapter import require_apart
from pympo.store.checkpoint import Checkpoint
from pympo.system.devices import choose_device, join_workers
from pympo.system.modes import seeded
from pympo.system.progress import Progress, overall, remark, share, showing, warn
from pympo.system.threads import using_threads
from pympo.tasks import Task, TextClassifier, open_task
from pympo.tasks.classifier import read_rows
from pympo.tensor.layout import require_positive_integers
from pympo.tensor.networks.description import Network
from pympo.training.monitor import Callback, Monitor, TensorBoard
from pympo.training.recipes import adapter_recipe

DEFAULT_RATE = 0.01
_SCORING = 0.05  # its share of the bar, each time


@torch.inference_mode(False)
def finetune(
    model: nn.Module | Name,
    data: Any = None,
    adapter: str | Network | None = None,
    chi: int | None = None,
    targets: str | Sequence[str] | None = None,
    *,
    modes: StatedModes | None = None,
    sites: int | None = None,
    steps: int = 200,
    lr: float = DEFAULT_RATE,
    batch_size: int | None = None,
    context: int | None = None,
    seed: int = 0,
    bfloat16: bool = True,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    label_field: str | None = None,
    tokenizer: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    device: torch.device | str = "auto",
    progress: Progress = None,
    callback: Callback | None = None,
    tensorboard: TensorBoard = None,
) -> Any:
    """Give a copy of a language model or a classifier an adapter, and train that on `data`.

    It uses Adam without dropout. A model that has an adapter trains that one further. An encoder
    without a classifier's head, such as BERT, gets one for the classes that `data` names. The
    head of a live classifier trains too, unless it is the one that its base has.

    Args:
        model: A live model, which is left as it is, or anything that `pympo.load` opens.
        data: Files of text or of records such as chats, or one file of labelled texts. A tenth is
            held out, and scores the model before and after.
        adapter: "mpo", the default, "shared" or a `Network`.
        chi, targets, modes, sites: As for `pympo.add_adapter`.
        steps: The number of updates.
        lr: The peak learning rate. A new head learns at no more than 0.001.
        batch_size: The sequences in a step, over all devices: by default 4 windows of a text,
            8 records, or 32 labelled rows.
        context: The most tokens in one: by default 256 in a window, 1,024 in a record, and all of
            a labelled row that the model can take.
        seed: Of the adapter's start and of the batches.
        bfloat16: Whether to run under autocast, on a device that has bfloat16 natively.
        encoding, raw, text_field, label_field: How to read `data`, as for `pympo.evaluate`.
        tokenizer: For `data` and `out`, if the model was not loaded with one.
        out: Where to save the adapter. It is checked and locked before the work begins. Until
            then there is a checkpoint in a folder beside it, OUT-finetuning.
        overwrite: Replace what is at `out`, and an earlier checkpoint.
        resume: Go on from OUT-finetuning, which must be of the same call.
        device: Where a named model is loaded. A live one stays where it is.
        progress: False hides it. By default it shows on a terminal and in a notebook.
        callback, tensorboard: As for `pympo.heal`. True means OUT-finetuning/tensorboard.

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
    _require_numbers(steps, batch_size, context, seed)
    require_learning_rate(lr)
    request = _AdapterRequest(adapter, chi, targets, modes, sites)
    if out is None and resume:
        raise InputError(f"{option('resume')} goes on from OUT-finetuning; add {option('out')}.")
    folder = None if out is None else FinetuningFolder(Path(out))
    monitor = Monitor(callback, tensorboard, folder.path if folder else None)
    place = None if isinstance(model, nn.Module) else choose_device(device)
    reading = {
        "encoding": encoding,
        "raw": raw,
        "text_field": text_field,
        "label_field": label_field,
    }

    with ExitStack() as stack:
        workers = stack.enter_context(join_workers(place or open_task(model).device))
        stack.enter_context(showing(progress if workers.is_leader else False))
        if folder and workers.is_leader:
            stack.enter_context(claimed(folder.out, needs_parent=True))
            folder.prepare(resume=resume, overwrite=overwrite)
        stack.enter_context(using_threads())
        stack.enter_context(overall("Fine-tuning"))
        with share(0), seeded(torch.device("cpu"), seed):
            given = open_task(model, place, tokenizer)
            original = fingerprint(given.network) if folder else None
            if folder:
                require_room_for(given, folder.out)
                require_apart(folder.out, base_of(given.network))
            task = given.holding(copy_model(given.network)) if place is None else given
            task, data, new_head = _with_data(task, data, reading, tokenizer)
            if place is None and isinstance(task, TextClassifier) and not adapted_in(task.network):
                new_head = new_head or untrained_head(task.network)
            del given  # an encoder that has become a classifier frees its memory
            plan = task.finetuning_plan(data, batch_size, context, seed, workers)
            network = request.applied_to(task.network)
        for parameter in new_head:
            parameter.requires_grad = True

        start = Checkpoint({}, {})
        if folder:
            settings = {"steps": steps, "lr": lr, "seed": seed, "bfloat16": bfloat16}
            asked = {"model": original, **plan.request, **request.record(network), **settings}
            asked["tokenizer"] = task.tokenizer_digest()
            with workers.leader_first():
                start = folder.start(asked, resume=resume)
        if workers.is_leader and not start.notes:
            with share(_SCORING):
                start.notes["before"] = task.held_out_score(network, data)
        with share(1 - 2 * _SCORING):
            recipe = adapter_recipe(steps, lr, bfloat16)
            checkpoint = folder.checkpoint if folder else None
            finetuner = Finetuner(plan, recipe, workers, checkpoint, monitor)
            finetuner.train(network, _beside_adapter(network), start)
        if not workers.is_leader:
            return network
        if not task.is_folder:  # a PicoGPT remembers its corpus
            task = task.result(network, data, healed=True)
            vars(network)["corpus"] = task.corpus
        if folder:
            folder.finish(task)
        before, after = start.notes["before"], task.held_out_score(network, data)
        if after["loss"] > before["loss"]:
            warn(
                f"The held-out loss rose from {before['loss']:.4f} to {after['loss']:.4f}; "
                f"try a lower {option('lr')}, or on little data fewer {option('steps')}."
            )
    vars(network)["finetuning_scores"] = {"before": before, "after": after}
    return network


@dataclass(frozen=True)
class _AdapterRequest:
    """The arguments of `add_adapter` as the caller gave them, with None for the rest."""

    adapter: str | Network | None
    chi: int | None
    targets: str | Sequence[str] | None
    modes: StatedModes | None
    sites: int | None

    def __post_init__(self) -> None:
        resolve_kind(self.adapter or "mpo", self.chi)
        checked_modes(self.modes)

    def applied_to(self, network: nn.Module) -> nn.Module:
        if not adapted_in(network):
            layouts: dict[str, Any] = {"modes": self.modes, "sites": self.sites}
            return add_adapter(network, self.adapter or "mpo", self.chi, self.targets, **layouts)
        if stated := [name for name, value in vars(self).items() if value is not None]:
            raise InputError(
                "The model already has an adapter, which would train further; "
                f"leave out {option(stated[0])}, or start from its base."
            )
        return network

    def record(self, network: nn.Module) -> dict[str, Any]:
        """What it made of `network`, as JSON that is equal however the request was spelt."""
        found, forms = describe_adapter(network) or {}, adapted_in(network)
        return {
            "adapter": repr(self.adapter) if isinstance(self.adapter, Network) else found["kind"],
            "chi": found["chi"],
            "targets": list(forms),
            "modes": [list(p.shape) for form in forms.values() for p in form.update.parameters()],
        }


def _require_numbers(steps: int, batch_size: int | None, context: int | None, seed: int) -> None:
    require_positive_integers(option("steps"), steps)
    for name, size in {"batch_size": batch_size, "context": context}.items():
        if size is not None:
            require_positive_integers(option(name), size)
    if not (isinstance(seed, int) and 0 <= seed < 2**63):
        raise InputError(f"{option('seed')} must be a whole number from 0 up, not {seed!r}.")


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
