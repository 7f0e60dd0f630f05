"""`pympo.compress`: a smaller copy of any model. The command of that name calls it."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from pympo.api.compressed_file import CompressedFile, OriginalSize
from pympo.api.compression_job import CompressionJob
from pympo.api.destination import claimed, require_room_for
from pympo.api.heal import require_learning_rate
from pympo.api.healing_folder import HealingFolder
from pympo.api.verdict import comment_on
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import ANY_SIZE, require_possible
from pympo.compression.size import parse_size
from pympo.errors import InputError, PympoError, option
from pympo.hf.models import base_of, locate_or_fetch
from pympo.hf.text_models import reads_text
from pympo.nn.arguments import copy_model
from pympo.nn.formats.adapted import adapted_in
from pympo.nn.merging import merged
from pympo.nn.modes import StatedModes, checked_modes
from pympo.picogpt.files.models import Name
from pympo.store.adapter import require_apart
from pympo.system.atomic import require_destination
from pympo.system.devices import Workers, choose_device, join_workers
from pympo.system.progress import Progress, overall, remark, share, showing
from pympo.system.threads import using_threads
from pympo.tasks import Task, open_task
from pympo.tasks.base import HuggingFaceModel
from pympo.tasks.encoder import TextEncoder
from pympo.tensor.layout import require_positive_integers
from pympo.training.inputs import as_iterable, prepared
from pympo.training.monitor import Callback, Monitor, TensorBoard


@torch.inference_mode(False)  # a budget needs gradients, and the result should be able to train
def compress(
    model: nn.Module | Name,
    chi: int | None = None,
    tol: float | None = None,
    budget: float | None = None,
    calibration: Iterable[Any] | None = None,
    targets: str | Sequence[str] | None = None,
    *,
    modes: StatedModes | None = None,
    sites: int | None = None,
    size: str | int | None = None,
    bits: int | None = None,
    method: Literal["als", "svd"] = "als",
    logits: bool | None = None,
    data: Any = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    label_field: str | None = None,
    tokenizer: Any = None,
    calibration_tokens: int | None = None,
    heal: bool = False,
    heal_steps: int = 0,
    lr: float | None = None,
    bfloat16: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    dry_run: bool = False,
    device: torch.device | str = "cpu",
    inplace: bool = False,
    progress: Progress = None,
    callback: Callback | None = None,
    tensorboard: TensorBoard = None,
) -> Any:
    """Make a smaller copy of `model`, and if asked heal it and save it.

    Args:
        model: Any module, or anything that `pympo.load` opens. An adapter is merged first.
        chi: The largest bond of every linear layer.
        tol: The relative error of TT-SVD that sets each layer's bonds.
        budget: Instead of those, the most parameters of the whole model, or a fraction of them.
            Each weight, embeddings too, becomes an MPO, low rank or dense, whichever raises the
            loss least.
        calibration: Batches of typical inputs: tensors, tuples of arguments or dicts of keywords.
            With them or `data` the layers' outputs are fitted, and otherwise the weights; but for
            a budget, a Hugging Face language model samples its own text. Batches of tokens are
            joined by rows of the model's full length, and by general text if it has a tokenizer.
        targets: Globs for the layers' names or their last parts. All other layers stay exact.
        modes: The out modes and the in modes of the layers that match each pattern, such as
            `{"mlp.up": ((8, 8, 8), (4, 4, 8))}` or "mlp.up=8,8,8:4,4,8". A budget then makes these
            layers MPOs with those modes, or leaves them as they are.
        sites: The same with so many balanced modes, for all other linear layers.
        size: Instead of a budget, the most bytes of the weights' file and of its ONNX export, such
            as "30MB". Rank and precision are chosen together for each weight. A model whose file
            already fits stays as it is.
        bits: 4 or 8. Alone it rounds every weight, with a budget it rounds the factors too, and
            with a size it fixes the precision. With `chi` or `tol`, 8 rounds the file at `out`.
        method: "svd" stops after TT-SVD, and calibrates on nothing.
        logits: Whether the output is logits. By default, only if it is named so.
        data: Files of text, or of labelled texts for a classifier. The training split calibrates
            and heals, and some of the rest scores each stage. "auto", the command's default, is
            the corpus that the model remembers, or else text that it samples. It is also the
            default with `size`, `bits`, `heal` or `dry_run`, unless there is `calibration`.
        encoding, raw, text_field, label_field: How to read `data`, as for `pympo.evaluate`.
        tokenizer: For `data` and `out`, if the model was not loaded with one.
        calibration_tokens: How much of `data` calibrates: 32,768 for a PicoGPT, or else 16,384.
        heal: Go on with `pympo.heal`: 2,000 steps for a PicoGPT with data, and otherwise 64.
            A budget is healed before it is rounded; otherwise the rounded model's floats heal.
        heal_steps: Heal for so many steps.
        lr, bfloat16: For `pympo.heal`.
        out: Where to save the result. It is checked and locked before the work begins. Healing
            keeps its checkpoints in a folder beside it, OUT-healing.
        overwrite: Replace what is at `out`, and an earlier healing.
        resume: Go on from OUT-healing, which must be of the same call.
        dry_run: Only calibrate, and estimate the quality at several sizes. No goal is needed.
        device: Where a named model is loaded. A live one stays where it is.
        inplace: Change `model` itself. If compression fails or is interrupted, it stays as it was.
        progress: False hides it; by default it shows on a terminal and in a notebook. A function
            wraps each long loop, called like `tqdm(iterable, description)`.
        callback, tensorboard: For `pympo.heal`. `tensorboard=True` means OUT-healing/tensorboard.

    Returns:
        The model, with two more attributes. `compression_report` has a row for each weight.
        `compression_stages` maps "before", "compressed" and, where they happen, "healed" and
        "rounded" to the `parameters`, the `bytes` and any scores. The last stage also has the
        `verdict`: "sound", "unscored", or "ruined" with the `harm`. Under torchrun, every process
        makes the same call. The first compresses and saves, and the others return its model, or
        with `out` None. A dry run returns a list of rows
        instead, each with a `label`, a `size` in bytes and a `loss_increase`: the KL divergence if
        `in_nats`, and otherwise the relative squared error of the output.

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
    limit = None if size is None else parse_size(size)
    rounds_only_file = bits == 8 and (chi, tol) != (None, None)
    heals = heal or heal_steps != 0
    if dry_run:
        if (chi, tol, budget, sites) != (None,) * 4 or modes or method != "als" or heals:
            raise InputError(
                f"{option('dry_run', True)} estimates what each {option('size')} gives before "
                "healing; leave out any budget, bond, tolerance, modes, sites, method and healing."
            )
        config = CompressionConfig(targets=targets, size=limit or ANY_SIZE, bits=bits)
    else:
        packed_bits = None if rounds_only_file else bits
        config = CompressionConfig(
            chi, tol, budget, targets, method, limit, packed_bits, checked_modes(modes), sites
        )
    if calibration_tokens:
        require_positive_integers(option("calibration_tokens"), calibration_tokens)
    options = {
        "bfloat16": bfloat16,
        "resume": resume,
        "callback": callback,
        "tensorboard": tensorboard,
    }
    _require_healing_arguments(heals, heal_steps, lr, inplace, options)
    if method == "svd" and calibration is not None and not heals:
        raise InputError('TT-SVD uses no calibration data; leave it out, or use method="als".')
    if dry_run:
        heals, out = False, None
    elif out is None and resume:
        raise InputError(f"{option('resume')} goes on from OUT-healing; add {option('out')}.")
    elif out is None and rounds_only_file:
        raise InputError("With chi or tol, bits=8 rounds only the saved file; add out.")
    path = None if out is None else Path(out)
    folder = HealingFolder(path) if path and heals else None
    monitor = Monitor(callback, tensorboard, folder.path if folder else None)
    place = None if isinstance(model, nn.Module) else choose_device(device)
    reading = {
        "encoding": encoding,
        "raw": raw,
        "text_field": text_field,
        "label_field": label_field,
    }

    with ExitStack() as stack:
        workers = Workers()
        if not dry_run:
            workers = stack.enter_context(join_workers(place or open_task(model).device))
        stack.enter_context(showing(progress if workers.is_leader else False))
        if path and workers.is_leader:
            stack.enter_context(claimed(path, needs_parent=heals))
            was_cut_short = resume and folder is not None and folder.saving.exists()
            require_destination(path, is_folder=path.is_dir(), replace=overwrite or was_cut_short)
        stack.enter_context(using_threads())
        stack.enter_context(overall("Compressing"))
        with share(0):
            source = None if isinstance(model, nn.Module) else locate_or_fetch(model)
            task = open_task(source or model, place, tokenizer)
            if is_adapter := bool(adapted_in(task.network)):
                if path:
                    require_apart(path, base_of(task.network))
                is_ours = source is not None or inplace
                task = task.holding(merged(task.network if is_ours else copy_model(task.network)))
        if path:
            require_room_for(task, path)
        original = OriginalSize.of(task.network, None if is_adapter else source)
        fits = original.fits_in(limit)
        if not (dry_run or fits):
            require_possible(task.network, config)
        if fits:
            heals, folder = False, None

        batches = None
        if calibration is not None:
            batches = [prepared(batch, task.network) for batch in as_iterable(calibration)]
        elif data is None and (heals or any(reading.values()) or _wants_data(task, config)):
            data = "auto"
        uses_task = data is not None
        if uses_task:
            data = _read_data(task, data, reading, heals and not batches, config.sweeps > 0)
        if not (fits or dry_run) and batches is None:
            _require_fair_calibration(task, config, data)
            if uses_task and data is None and not task.can_sample:
                remark(f"Without {option('data')}, this model is neither calibrated nor scored.")
        rounds_file = bits is not None and size is None
        file = CompressedFile(path, config, original, rounds_file) if path else None
        job = CompressionJob(
            task,
            source,
            config,
            workers,
            uses_task,
            data,
            batches,
            calibration_tokens,
            logits,
            original,
            file,
            folder,
            monitor,
        )
        if dry_run:
            return job.estimate()
        with workers.leader_first():
            if folder and workers.is_leader:
                folder.prepare(source, resume=resume, overwrite=overwrite)

        if heals:
            small = job.compress_and_heal(heal_steps, lr, bfloat16)
        else:
            keeps_original = source is None and not inplace
            small = job.compress(copy_model(task.network) if keeps_original else task.network)
        if workers.is_leader and (uses_task or path):
            comment_on(job.stages, config)
    return None if path and not workers.is_leader else small


def _require_healing_arguments(
    heals: bool, steps: int, lr: float | None, inplace: bool, options: dict[str, Any]
) -> None:
    """Refuse those that contradict healing, or that would have no effect without it."""
    require_learning_rate(lr)
    if steps:
        require_positive_integers(option("heal_steps"), steps)
    if heals and inplace:
        raise InputError("Healing needs the original as its teacher; leave inplace out.")
    for name, is_given in {"lr": lr is not None, **options}.items():
        if is_given and not heals:
            raise InputError(f"{option(name)} concerns healing; add {option('heal', True)}.")


def _require_fair_calibration(task: Task, config: CompressionConfig, data: Any) -> None:
    """Refuse to round a pretrained model where no score would show that it is ruined."""
    if not isinstance(task, HuggingFaceModel):
        return
    is_coarse = config.size or config.bits == 4 or (config.bits and config.budget)
    is_seq2seq = getattr(task.network.config, "is_encoder_decoder", False)
    if is_coarse and is_seq2seq and isinstance(task, TextEncoder):
        raise InputError(
            "Plain text does not show what a sequence-to-sequence model's decoder would write, "
            f"so pympo cannot tell whether the result works. Use {option('bits', 8)} alone, or "
            "in Python give calibration batches whose labels are the model's own outputs."
        )
    if config.size and data is None and not task.can_sample:
        remedy = f"give typical inputs as {option('data')}"
        if not reads_text(task.network):
            remedy = f"{option('data')} is for text, so in Python give batches as calibration"
        raise InputError(
            f"This model cannot sample its own inputs, and a {option('size')} without any may "
            f"ruin it unnoticed; {remedy}."
        )


def _wants_data(task: Task, config: CompressionConfig) -> bool:
    """Whether the goal uses the model's own corpus or samples, though no data were named."""
    if config.size or config.bits:
        return True
    calibrates_budget = config.budget is not None and config.method == "als"
    return calibrates_budget and task.can_sample and task.is_folder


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
