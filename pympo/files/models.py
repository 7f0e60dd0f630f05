"""Opening and saving models, whatever names them."""

import os
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.files import hub, mpo_file, picogpt1
from pympo.files.architectures import is_transformers_model
from pympo.files.container import require_bits
from pympo.files.huggingface import (
    is_huggingface,
    origin_of,
    preprocessor_files,
    read_huggingface,
    write_huggingface,
)
from pympo.files.native import StoredModel, encode_native, read_native
from pympo.gpt.model import PicoGPT
from pympo.nn.arguments import require_module
from pympo.system.atomic import require_destination, write_atomically
from pympo.system.progress import Progress, showing

Name = str | os.PathLike[str]
"""A run folder, a model file, a shipped model, a Hugging Face folder or, as a str, a hub name."""

MODEL_FILE = "model.safetensors"
"""The model's name inside a run folder."""
_PRETRAINED = Path(__file__).parents[1] / "pretrained"
_JULIA_READERS = {picogpt1.MAGIC: picogpt1.read_picogpt1, mpo_file.MAGIC: mpo_file.read_mpo}


def load(path: Name, device: torch.device | str = "cpu", *, progress: Progress = None) -> Any:
    """The model at `path`, in evaluation mode. Nothing is unpickled, and no remote code is run.

    A run folder, a model file or a shipped model's name gives a `PicoGPT`. A Hugging Face folder or
    a hub name, such as "distilbert/distilgpt2", gives a transformers model of its own class.

    >>> import pympo
    >>> pympo.load("shakespeare-chi16").corpus.name
    'shakespeare'
    """
    with showing(progress):
        path = locate(path)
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
    if tokenizer is None and not preprocessor_files(path):
        tokenizer = origin_of(model)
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


def locate(name: Name) -> Path:
    """Where a model is: a user's own path, or else a shipped model, or else one from the hub."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A model is named by a string or a path, not by a {type(name).__name__}.")
    path = Path(name)
    shipped = {file.stem: file for file in _PRETRAINED.glob("*.safetensors")}
    if path.exists():
        return path
    if str(path) in shipped:
        return shipped[str(path)]
    if isinstance(name, str) and hub.may_be_hub_name(name):
        return hub.fetch(name, [*shipped, *(entry.name for entry in Path().iterdir())])
    return path


def portable(path: str) -> str:
    """A recorded path; but for a shipped model its name, which outlasts an installation."""
    file = PureWindowsPath(path)  # which takes both separators
    return file.stem if file.parts[-3:-1] == _PRETRAINED.parts[-2:] else path


def read_model(name: Name) -> StoredModel:
    path = locate(name)
    file = path / MODEL_FILE if path.is_dir() else path
    if is_huggingface(path):
        raise InputError(f"{name} is a Hugging Face model, and this takes a PicoGPT; name one.")
    if not file.is_file():
        raise InputError(f"There is no model at {file}; name a run folder or a model file.")
    with file.open("rb") as stream:
        magic = stream.read(8)
    stored = _JULIA_READERS.get(magic, read_native)(file)
    if not all(parameter.isfinite().all() for parameter in stored.model.parameters()):
        raise InputError(f"{file} holds NaN or infinite weights; use an earlier save.")
    stored.model.eval().corpus = stored.corpus and stored.corpus.seen_from(file.parent)
    return replace(stored, corpus=stored.model.corpus)


def write_model(path: Path, stored: StoredModel, bits: int | None = None) -> None:
    write_atomically(path, encode_native(stored, bits))
