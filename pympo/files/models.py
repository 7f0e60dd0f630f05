"""Opening and saving models, whatever names them."""

import os
from pathlib import Path

import torch

from pympo.errors import InputError
from pympo.files import mpo_file, picogpt1
from pympo.files.atomic import write_atomically
from pympo.files.native import StoredModel, encode_native, read_native
from pympo.gpt.model import PicoGPT

MODEL_FILE = "model.safetensors"
"""The model's name inside a run folder."""
_JULIA_READERS = {picogpt1.MAGIC: picogpt1.read_picogpt1, mpo_file.MAGIC: mpo_file.read_mpo}


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> PicoGPT:
    """The model in a run folder or a model file, in evaluation mode. Nothing is unpickled."""
    return read_model(Path(path)).model.to(device)


def save(model: PicoGPT, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model file that `load` and every command can open."""
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or pass overwrite=True.")
    write_model(Path(path), StoredModel(model))


def read_model(path: Path) -> StoredModel:
    file = path / MODEL_FILE if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"There is no model at {file}; name a run folder or a model file.")
    with file.open("rb") as stream:
        magic = stream.read(8)
    stored = _JULIA_READERS.get(magic, read_native)(file)
    if not all(parameter.isfinite().all() for parameter in stored.model.parameters()):
        raise InputError(f"{file} holds NaN or infinite weights; use an earlier save.")
    stored.model.eval()
    return stored


def write_model(path: Path, stored: StoredModel) -> None:
    write_atomically(path, encode_native(stored))
