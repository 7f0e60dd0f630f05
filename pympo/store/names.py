"""From the name of a model to its file or folder on this machine."""

import os
from pathlib import Path, PureWindowsPath

from pympo.errors import InputError
from pympo.system.staging import finish_commit

Name = str | os.PathLike[str]
"""A run folder, a model file, a shipped model, a Hugging Face folder or, as a str, a hub name."""

MODEL_FILE = "model.safetensors"
"""The model's name inside a run folder."""
FOLDER_WEIGHTS = "pympo.safetensors"
"""The weights in a Hugging Face folder that pympo wrote. From a `model.safetensors`, transformers
would load what it knows and leave the compressed layers random."""
_PRETRAINED = Path(__file__).parents[1] / "pretrained"
_SUFFIXES = (".safetensors", ".mpo", ".bin")


def locate(name: Name) -> Path:
    """Return the path as given if it exists, or else the shipped model of that name, if any."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(
            f"A model is a module, or its name or path, and not of the type {type(name).__name__}."
        )
    finish_commit(path := Path(name))
    return path if path.exists() else shipped_models().get(str(path), path)


def shipped_models() -> dict[str, Path]:
    return {file.stem: file for file in _PRETRAINED.glob("*.safetensors")}


def local_names() -> list[str]:
    """List the shipped models and the folders and model files here, to suggest after a typo."""
    here = (each for each in Path().iterdir() if each.suffix in _SUFFIXES or each.is_dir())
    return [*shipped_models(), *(entry.name for entry in here)]


def is_huggingface(path: Path) -> bool:
    marks = (path / "config.json", path / "adapter_config.json", path / FOLDER_WEIGHTS)
    if not any(mark.is_file() for mark in marks):
        return False
    run = path / "run.json"  # a PicoGPT's run has no architecture, whatever else is in its folder
    return not run.is_file() or b'"architecture": "' in run.read_bytes()


def portable(path: str) -> str:
    """Replace the path of a shipped model by its name, which holds in any installation."""
    file = PureWindowsPath(path)  # which takes both separators
    return file.stem if file.parts[-3:-1] == _PRETRAINED.parts[-2:] else path
