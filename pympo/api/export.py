"""Writing any model for a program that does not have pympo."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from pympo.api.destination import require_not_input
from pympo.errors import InputError, PympoError, option
from pympo.exporters.hf_compact import write_hf_compact
from pympo.exporters.lora import write_lora
from pympo.hf.models import base_of, require_no_run
from pympo.nn.adapters import merged
from pympo.nn.checks import copy_model
from pympo.nn.conversion import decompress
from pympo.nn.formats.adapted import adapted_in
from pympo.nn.networked import network_in
from pympo.picogpt.files.export import export_model
from pympo.picogpt.files.models import Name
from pympo.store.adapter import require_apart
from pympo.system.atomic import require_destination
from pympo.system.progress import Progress, showing
from pympo.tasks import CharacterModel, open_task
from pympo.tasks.base import HuggingFaceModel, Task


def export(
    model: nn.Module | Name,
    path: str | os.PathLike[str],
    format: str,
    *,
    tokenizer: Any = None,
    overwrite: bool = False,
    progress: Progress = None,
) -> Path:
    """Write a model for a program that does not have pympo.

    Args:
        model: A live model, which is left unchanged, or anything that `pympo.load` takes.
        path: The file or folder to write.
        format: "onnx" is a folder that onnxruntime runs, for a PicoGPT or a Hugging Face text
            model; its weights keep their small size, and its outputs are checked against the
            model's. "hf-compact" is a folder at the small size, which transformers opens with
            `trust_remote_code=True`, and "hf" is a folder of dense weights. A PicoGPT can also be
            one file: "picogpt" is PicoGPT.jl's dense checkpoint, "mpo" has the cores for
            PicoMPO.jl, and "npz" is for NumPy. All of these merge an adapter, but the first two
            keep it beside a compressed weight. "lora" is a shared adapter alone, for PEFT.
        tokenizer: Written beside a Hugging Face model. By default it is the one in the folder
            that the model was loaded from.
        overwrite: Whether to replace a file, or the model in a folder, that is at `path`.
        progress: Whether to show progress, or a function like `tqdm` that shows it.

    Returns:
        `path`, as a `Path`.

    >>> import numpy, pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pympo.export("shakespeare-chi16", f"{folder}/model.npz", format="npz")
    ...     with numpy.load(path) as arrays:
    ...         arrays["head.weight"].shape
    (65, 128)
    """
    path = Path(path)
    if format not in FORMATS:
        *names, last = FORMATS
        raise InputError(f"{option('format')} is {', '.join(names)} or {last}, not {format!r}.")
    chosen = FORMATS[format]
    if missing := next((name for name in chosen.packages if not find_spec(name)), None):
        raise PympoError(
            f"{option('format', format)} needs {missing}, which comes with the extra {format}: "
            f'pip install ".[{format}]"'
        )
    require_destination(path, is_folder=chosen.is_folder, replace=overwrite)
    require_no_run(path)
    with showing(progress):
        task = open_task(model, tokenizer=tokenizer)
        require_not_input(task, path)
        is_live = isinstance(model, nn.Module)
        if not isinstance(task, chosen.tasks):
            name = f"This {type(model).__name__}" if is_live else model
            wanted = " or ".join(_MODELS[kind] for kind in chosen.tasks)
            raise InputError(
                f"{name} is not {wanted}, and {option('format', format)} takes {wanted}; "
                "choose another format."
            )
        if adapted_in(task.network):
            require_apart(path, base_of(task.network))
        if chosen.is_dense:
            task = task.holding(decompress(task.network, inplace=not is_live))
        elif chosen.merge and adapted_in(task.network):
            task = task.holding(chosen.merge(copy_model(task.network) if is_live else task.network))
        chosen.write(task, path)
    return path


def _write_file(format: str, task: CharacterModel, path: Path) -> None:
    if format == "mpo" and network_in(task.network):
        raise InputError(
            f"The mpo format cannot hold a network; {option('format', 'picogpt')} and "
            f"{option('format', 'npz')} hold it contracted, and {option('format', 'onnx')} "
            "and pympo's own model file at its small size."
        )
    export_model(path, replace(task.stored, model=task.network), format)


def _write_onnx(task: Task, path: Path) -> None:
    from pympo.exporters.onnx.folder import write_folder

    try:
        tokenizer = task.tokenizer
    except InputError:  # a model that is fed ids needs none
        tokenizer = None
    write_folder(path, task.network, tokenizer)


def _write_hf_compact(task: HuggingFaceModel, path: Path) -> None:
    write_hf_compact(path, task.network, task.preprocessor)


def _write_lora(task: HuggingFaceModel, path: Path) -> None:
    write_lora(path, task.network, task.preprocessor)


class Format(NamedTuple):
    write: Callable[[Any, Path], None]
    tasks: tuple[type[Task], ...]
    """The kinds of model that it takes."""
    is_folder: bool = False
    is_dense: bool = False
    """Whether the model is decompressed before `write` gets it."""
    packages: tuple[str, ...] = ()
    """What it imports from the extra that has the format's name."""
    merge: Callable[[nn.Module], nn.Module] | None = merged
    """What is done to a model with an adapter before `write` gets it."""


_merged_if_dense = partial(merged, dense_only=True)
FORMATS = {
    "onnx": Format(
        _write_onnx,
        (CharacterModel, HuggingFaceModel),
        is_folder=True,
        packages=("onnx", "onnx_ir", "onnxruntime", "onnxscript"),
        merge=_merged_if_dense,
    ),
    "hf-compact": Format(_write_hf_compact, (HuggingFaceModel,), True, merge=_merged_if_dense),
    "hf": Format(lambda task, path: task.save(path), (HuggingFaceModel,), True, is_dense=True),
    "lora": Format(_write_lora, (HuggingFaceModel,), is_folder=True, merge=None),
    "picogpt": Format(partial(_write_file, "picogpt"), (CharacterModel,)),
    "mpo": Format(partial(_write_file, "mpo"), (CharacterModel,)),
    "npz": Format(partial(_write_file, "npz"), (CharacterModel,)),
}
_MODELS = {CharacterModel: "a PicoGPT", HuggingFaceModel: "a Hugging Face model"}
