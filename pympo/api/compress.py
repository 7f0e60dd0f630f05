"""`pympo.compress`: a smaller copy of any model. The command of that name calls it."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from pympo.api.compressed_file import CompressedFile, OriginalSize
from pympo.api.compression_job import CompressionJob
from pympo.api.destination import claimed
from pympo.api.healing_folder import HealingFolder
from pympo.api.models import device_for, open_model
from pympo.api.verdict import comment_on
from pympo.arguments.base import verb
from pympo.arguments.compress import CompressArguments
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import ANY_SIZE, require_possible
from pympo.compression.size import megabytes, parse_size
from pympo.data.corpora import data_to_resume
from pympo.errors import InputError, PympoError, option
from pympo.hf.scripts import scripts_of
from pympo.hf.store import HuggingFaceStore
from pympo.nn.adapters import merged
from pympo.nn.checks import copy_model
from pympo.nn.formats.adapted import adapted_in
from pympo.store.adapter import refuse_overwriting_base
from pympo.store.base import Store
from pympo.system.atomic import require_destination
from pympo.system.devices import Workers, running
from pympo.system.progress import remark
from pympo.tasks import Task, TextClassifier, task_for
from pympo.tasks.base import HuggingFaceModel
from pympo.tasks.embedder import SentenceEmbedder
from pympo.tasks.encoder import TextEncoder
from pympo.training.inputs import as_iterable, prepared
from pympo.training.monitor import Monitor


@verb(CompressArguments)
@torch.inference_mode(False)  # a budget needs gradients, and the result should be able to train
def compress(asked: CompressArguments) -> Any:
    """Make a smaller copy of `model`, and if asked heal it and save it.

    Returns:
        The model, with two more attributes. `compression_report` has a row for each weight.
        `compression_stages` maps "before", "compressed" and, where they happen, "healed" and
        "rounded" to the `parameters`, the `bytes` and any scores. The last stage also has the
        `verdict`: "sound", "unscored", or "ruined" with the `harm`. Under torchrun, every process
        makes the same call, and the first one compresses and saves. The others return the same
        model, or None if `out` is given. With `scripts`, the model's new tokenizer is in `out`, and
        `AutoTokenizer.from_pretrained(model.name_or_path)` opens it too.

        A dry run returns a list of rows instead, each with a `label`, a `size` in bytes and a
        `loss_increase`: the KL divergence if `in_nats`, and otherwise the relative squared error
        of the output.

    Raises:
        InputError: If `size` or `bits` ruins the model by its own score; the message names a size
            that does not. Also if the file at `out` would be larger than the original's.

    >>> import pympo, torch
    >>> model = torch.nn.Sequential(torch.nn.Linear(64, 256), torch.nn.Linear(256, 64))
    >>> small = pympo.compress(model, budget=0.5, calibration=[torch.randn(512, 64)])
    >>> small.compression_stages["compressed"]["parameters"] <= 33_088 / 2
    True
    >>> rounded = pympo.compress(model, size="40kB", calibration=[torch.randn(512, 64)])
    >>> rounded.compression_stages["compressed"]["bytes"] <= 40_000
    True
    """
    config, out = _goal(asked), None if asked.dry_run else asked.out
    folder = HealingFolder.beside(out, "healing") if out and asked.heals else None
    monitor = Monitor(asked.callback, asked.tensorboard, folder.path if folder else None)
    with (
        running(device_for(asked.model, asked.device), asked.threads, asked.progress) as workers,
        ExitStack() as stack,
    ):
        if out and workers.is_leader:
            stack.enter_context(claimed(out, needs_parent=asked.heals))
            was_cut_short = asked.resume and folder is not None and folder.saving.exists()
            require_destination(
                out, is_folder=out.is_dir(), replace=asked.overwrite or was_cut_short
            )
        task, store, original = _open(asked, out, workers)
        config = _with_reserve(config, task, store)
        needs_work = not (asked.dry_run or original.fits_in(config))
        if needs_work:
            require_possible(task.network, config)
        heals = asked.heals and needs_work
        inputs = _inputs(asked, task, store, config, heals, needs_work)
        rounds_file = asked.bits is not None and asked.size is None
        file = CompressedFile(out, config, original, rounds_file) if out else None
        job = CompressionJob(
            asked,
            task,
            store,
            config,
            workers,
            *inputs,
            original,
            file,
            folder if heals else None,
            monitor,
        )
        if asked.dry_run:
            return job.estimate()
        with workers.leader_first():
            if job.folder and workers.is_leader:
                job.folder.prepare(store.source, resume=asked.resume, overwrite=asked.overwrite)
        if job.folder:
            job.data = data_to_resume(job.data, job.folder.start_file)
        if heals:
            small = job.compress_and_heal()
        else:
            is_ours = store.source is not None or asked.inplace
            small = job.compress(task.network if is_ours else copy_model(task.network))
        if workers.is_leader and (job.uses_task or out):
            comment_on(job.stages, config)
    return None if out and not workers.is_leader else small


def _goal(asked: CompressArguments) -> CompressionConfig:
    size, targets = None if asked.size is None else parse_size(asked.size), asked.targets
    if asked.dry_run:
        return CompressionConfig(targets=targets, size=size or ANY_SIZE, bits=asked.bits)
    method: Any = asked.method
    return CompressionConfig(
        asked.chi,
        asked.tol,
        asked.budget,
        targets,
        method,
        size,
        asked.bits,
        asked.modes or (),
        asked.sites,
    )


def _open(
    asked: CompressArguments, out: Path | None, workers: Workers
) -> tuple[Task, Store, OriginalSize]:
    """The model, with any adapter merged."""
    network, store = open_model(asked.model, workers.device, asked.tokenizer)
    task = task_for(network, asked.tokenizer)
    if is_adapter := bool(adapted_in(network)):
        if out:
            refuse_overwriting_base(out, store.base_of(network))
        is_ours = store.source is not None or asked.inplace
        task = task.holding(merged(network if is_ours else copy_model(network)))
    if asked.scripts:
        if not (isinstance(store, HuggingFaceStore) and _is_encoder(task)):
            raise InputError(
                f"{option('scripts')} is for embedders, text classifiers and other encoders of "
                "Hugging Face; leave it out."
            )
        task = task_for(store.keep_scripts(task.network, asked.scripts))
    if out:
        store.require_room(task.network, out)
    return task, store, OriginalSize.of(task.network, None if is_adapter else store.source)


def _is_encoder(task: Task) -> bool:
    """Whether it reads text, and writes none."""
    return isinstance(task, TextClassifier | SentenceEmbedder) or (
        isinstance(task, TextEncoder) and not task.network.can_generate()
    )


def _with_reserve(config: CompressionConfig, task: Task, store: Store) -> CompressionConfig:
    """A size bounds a whole folder, so the tokenizer and the settings take their share first."""
    if not (isinstance(store, HuggingFaceStore) and (config.size or config.bits)):
        return config
    reserved = store.reserve(task.network, config.size)
    if config.size and ANY_SIZE != config.size <= reserved:
        remedy = "ask for that much more than the weights should have"
        if _is_encoder(task) and not scripts_of(task.network):
            remedy += f", or keep fewer tokens, as with {option('scripts', 'latin')}"
        raise InputError(
            f"The {option('size')} bounds the whole folder, and the tokenizer and the settings "
            f"alone take {megabytes(reserved)}; {remedy}."
        )
    return replace(config, reserved=reserved)


def _inputs(
    asked: CompressArguments,
    task: Task,
    store: Store,
    config: CompressionConfig,
    heals: bool,
    needs_work: bool,
) -> tuple[bool, Any, list[Any] | None]:
    """Whether the task supplies batches and scores, its data, and the caller's own batches."""
    data, batches = asked.data, None
    if asked.calibration is not None:
        batches = [prepared(batch, task.network) for batch in as_iterable(asked.calibration)]
    elif data is None and (
        heals or any(asked.reading.values()) or _wants_data(task, store, config)
    ):
        data = "auto"
    if uses_task := data is not None:
        data = _read_data(task, data, asked.reading, heals and not batches, config.sweeps > 0)
    if needs_work and batches is None:
        _require_fair_calibration(task, config, data)
        if uses_task and data is None and not task.can_sample:
            remark(f"Without {option('data')}, this model is neither calibrated nor scored.")
    return uses_task, data, batches


def _require_fair_calibration(task: Task, config: CompressionConfig, data: Any) -> None:
    """Refuse to round a pretrained model where no score would show that it is ruined."""
    if not isinstance(task, HuggingFaceModel):
        return
    is_coarse = config.size or config.bits == 4 or (config.bits and config.budget)
    is_seq2seq = isinstance(task, TextEncoder) and getattr(
        task.network.config, "is_encoder_decoder", False
    )
    if is_coarse and is_seq2seq:
        raise InputError(
            f"A {type(task.network).__name__} writes no text, so pympo cannot run its decoder on "
            f"plain text. Use {option('bits', 8)} alone, or in Python give calibration batches "
            "with decoder_input_ids."
        )
    if config.size and data is None and not task.can_sample:
        task.require_reads_data()
        raise InputError(
            f"This model cannot sample its own inputs, and a {option('size')} without any may "
            f"ruin it unnoticed; give typical inputs as {option('data')}."
        )


def _wants_data(task: Task, store: Store, config: CompressionConfig) -> bool:
    """Whether to use the model's own corpus or samples, though no data were named.

    A model that is given by name always does, as on the command line.
    """
    if config.size or config.bits or store.source is not None:
        return True
    calibrates_budget = config.budget is not None and config.method == "als"
    return calibrates_budget and task.can_sample and isinstance(task, HuggingFaceModel)


def _read_data(
    task: Task, data: Any, reading: dict[str, Any], heals: bool, calibrates: bool
) -> Any:
    """None where a model will sample its own text, or will have only its weights fitted."""
    names = None if isinstance(data, str) and data == "auto" else data
    if names is not None or any(reading.values()) or (heals and not task.can_sample):
        return task.read_data(names, **reading)
    if task.corpus:
        try:
            return task.read_data(None, **reading)
        except PympoError as error:
            if heals or calibrates:
                raise
            remark(f"The loss is not measured on the model's corpus. {error}")
    return None
