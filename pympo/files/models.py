"""Opening and saving models, whatever names them."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pympo.errors import InputError
from pympo.files import mpo_file, picogpt1
from pympo.files.huggingface import is_huggingface, read_huggingface, write_huggingface
from pympo.files.native import StoredModel, encode_native, read_native
from pympo.gpt.model import PicoGPT
from pympo.system.atomic import write_atomically

MODEL_FILE = "model.safetensors"
"""The model's name inside a run folder."""
_PRETRAINED = Path(__file__).parents[1] / "pretrained"
_JULIA_READERS = {picogpt1.MAGIC: picogpt1.read_picogpt1, mpo_file.MAGIC: mpo_file.read_mpo}


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """The model at `path`, in evaluation mode. Nothing is unpickled.

    A run folder, a model file or a shipped model's name, such as "shakespeare-chi16", gives a
    `PicoGPT`; a Hugging Face folder gives a transformers model.
    """
    path = Path(path)
    return (read_huggingface(path) if is_huggingface(path) else read_model(path).model).to(device)


def save(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    tokenizer: object | None = None,
    overwrite: bool = False,
) -> None:
    """Write a PicoGPT as a file, or a Hugging Face causal model and its tokenizer as a folder."""
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or pass overwrite=True.")
    if isinstance(model, PicoGPT):
        write_model(Path(path), StoredModel(model))
    elif hasattr(model, "generation_config"):
        write_huggingface(Path(path), model, tokenizer)
    else:
        raise InputError(
            "save takes a PicoGPT or a Hugging Face causal language model. Save another model's "
            "state_dict, and restore it with pympo.load_state_dict."
        )


def locate(path: Path) -> Path:
    """The name of a model that ships with pympo means that one, unless it is a user's own path."""
    shipped = {Path(file.stem): file for file in _PRETRAINED.glob("*.safetensors")}
    return path if path.exists() else shipped.get(path, path)


def read_model(path: Path) -> StoredModel:
    path = locate(path)
    file = path / MODEL_FILE if path.is_dir() else path
    if is_huggingface(path):
        raise InputError(f"{path} is a Hugging Face model, and this takes a PicoGPT; name one.")
    if not file.is_file():
        raise InputError(f"There is no model at {file}; name a run folder or a model file.")
    with file.open("rb") as stream:
        magic = stream.read(8)
    stored = _JULIA_READERS.get(magic, read_native)(file)
    if not all(parameter.isfinite().all() for parameter in stored.model.parameters()):
        raise InputError(f"{file} holds NaN or infinite weights; use an earlier save.")
    stored.model.eval()
    return replace(stored, corpus=stored.corpus and stored.corpus.seen_from(file.parent))


def write_model(path: Path, stored: StoredModel) -> None:
    write_atomically(path, encode_native(stored))
