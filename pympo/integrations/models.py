"""Opening and saving any model: a PicoGPT's file, a Hugging Face folder or a name on the hub."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.files.container import require_bits
from pympo.files.models import Name, is_huggingface, local_names, locate, read_model, write_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.integrations import hub
from pympo.integrations.architectures import is_transformers_model
from pympo.integrations.huggingface import (
    read_huggingface,
    write_huggingface,
)
from pympo.nn.arguments import require_module
from pympo.system.atomic import require_destination
from pympo.system.progress import Progress, showing


def load(path: Name, device: torch.device | str = "cpu", *, progress: Progress = None) -> Any:
    """The model at `path`, in evaluation mode. Nothing is unpickled, and no remote code is run.

    A run folder, a model file or a shipped model's name gives a `PicoGPT`. A Hugging Face folder or
    a hub name, such as "distilbert/distilgpt2", gives a transformers model of its own class.

    >>> import pympo
    >>> pympo.load("shakespeare-chi16").corpus.name
    'shakespeare'
    """
    with showing(progress):
        path = locate_or_fetch(path)
        model = read_huggingface(path) if is_huggingface(path) else read_model(path).model
    return model.to(device)


def save(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    tokenizer: object | None = None,
    overwrite: bool = False,
    bits: int | None = None,
) -> None:
    """Write a PicoGPT as a file, or a Hugging Face model as a folder.

    `tokenizer` may also be a processor; by default it is the one that the model was loaded with.
    `bits=8` rounds the stored matrices and cores to a quarter of float32's bytes. They load in
    their own dtype, and the model in memory is not changed.

    >>> import pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pympo.save(pympo.load("shakespeare-chi16"), f"{folder}/small.safetensors", bits=8)
    ...     pympo.load(f"{folder}/small.safetensors").config.width
    128
    """
    require_module(model)
    path, model = Path(path), getattr(model, "_orig_mod", model)  # within torch.compile's wrapper
    require_bits(bits)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists; choose another name, or pass {option('overwrite', True)}."
        )
    require_savable(model)
    require_destination(path, is_folder=not isinstance(model, PicoGPT), replace=True)
    if isinstance(model, PicoGPT):
        write_model(path, StoredModel(model, model.corpus), bits)
        return
    require_no_run(path)
    write_huggingface(path, model, tokenizer, bits)


def require_no_run(folder: Path) -> None:
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a training run, whose model would be lost; name another.")


def require_savable(model: object) -> None:
    is_peft = hasattr(model, "peft_config") and hasattr(model, "generation_config")
    if not (isinstance(model, PicoGPT) or is_transformers_model(model) or is_peft):
        raise InputError(
            "Only a PicoGPT or a Hugging Face model can be saved. Save another model's "
            "state_dict, and restore it with pympo.load_state_dict."
        )


def locate_or_fetch(name: Name) -> Path:
    """Where a model is: a user's own path, or else a shipped model, or else one from the hub."""
    path = locate(name)
    if isinstance(name, str) and not path.exists() and hub.may_be_hub_name(name):
        return hub.fetch(name, local_names())
    return path
