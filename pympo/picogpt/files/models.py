"""Finding a model on this machine, and reading and writing a PicoGPT in any of its files."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path, PureWindowsPath

from torch import Tensor

from pympo.errors import InputError
from pympo.nn.adapters import merged
from pympo.nn.formats.adapted import adapted_in
from pympo.picogpt.files import mpo_file, picogpt1
from pympo.picogpt.files.native import StoredModel, encode_native, read_native
from pympo.picogpt.model import PicoGPT
from pympo.store.adapter import (
    AdapterRecord,
    Base,
    Borrowed,
    borrow,
    require_apart,
    without_base,
)
from pympo.store.container import Contents, require_container
from pympo.store.verification import require_finite
from pympo.system.atomic import write_atomically
from pympo.system.locations import is_absolute, remember_location
from pympo.system.staging import finish_commit

Name = str | os.PathLike[str]
"""A run folder, a model file, a shipped model, a Hugging Face folder or, as a str, a hub name."""

MODEL_FILE = "model.safetensors"
"""The model's name inside a run folder."""
FOLDER_WEIGHTS = "pympo.safetensors"
"""The weights in a Hugging Face folder that pympo wrote. From a `model.safetensors`, transformers
would load what it knows and leave the compressed layers random."""
_PRETRAINED = Path(__file__).parents[2] / "pretrained"
_SUFFIXES = (".safetensors", ".mpo", ".bin")
_JULIA_READERS = {picogpt1.MAGIC: picogpt1.read_picogpt1, mpo_file.MAGIC: mpo_file.read_mpo}
_NPZ = re.compile(rb"PK.{28}version\.npy.*alphabet\.npy", re.DOTALL)
_HEADER_BYTES = 1024


def locate(name: Name) -> Path:
    """Where a model is: a user's own path, or else the file of a shipped model."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A model is named by a string or a path, not by a {type(name).__name__}.")
    finish_commit(path := Path(name))
    return path if path.exists() else _shipped().get(str(path), path)


def local_names() -> list[str]:
    """The names that a mistyped one may have been meant for: shipped models, folders, models."""
    here = (each for each in Path().iterdir() if each.suffix in _SUFFIXES or each.is_dir())
    return [*_shipped(), *(entry.name for entry in here)]


def _shipped() -> dict[str, Path]:
    return {file.stem: file for file in _PRETRAINED.glob("*.safetensors")}


def is_huggingface(path: Path) -> bool:
    marks = (path / "config.json", path / "adapter_config.json", path / FOLDER_WEIGHTS)
    return any(mark.is_file() for mark in marks) and not (path / "run.json").exists()


def portable(path: str) -> str:
    """A recorded path; but for a shipped model its name, which outlasts an installation."""
    file = PureWindowsPath(path)  # which takes both separators
    return file.stem if file.parts[-3:-1] == _PRETRAINED.parts[-2:] else path


def read_model(name: Name, *, keep_adapter: bool = False, base: Name | None = None) -> StoredModel:
    """An adapter is merged unless it is to be kept. `base` takes the place of the one it names."""
    path = locate(name)
    file = path / MODEL_FILE if path.is_dir() else path
    if is_huggingface(path):
        raise InputError(f"{name} is a Hugging Face model, and this takes a PicoGPT; name one.")
    if not file.is_file():
        meant = [] if path.exists() else get_close_matches(str(path), local_names(), 1, 0.8)
        remedy = f"did you mean {meant[0]}?" if meant else "name a run folder or a model file."
        raise InputError(f"There is no model at {file}; {remedy}")
    with file.open("rb") as stream:
        magic = stream.read(8)
    stored = _JULIA_READERS.get(magic, partial(read_native, borrow=partial(_borrow, base)))(file)
    require_finite(stored.model, file)
    stored.model.adapter_base = stored.model.adapter_base or file.absolute()
    if not keep_adapter:
        merged(stored.model)
    stored.model.eval().corpus = stored.corpus and stored.corpus.seen_from(file.parent)
    return replace(stored, corpus=stored.model.corpus)


def write_model(
    path: Path, stored: StoredModel, bits: int | None = None, only: Collection[Tensor] | None = None
) -> None:
    """`bits` and `only` are as for `pack`. Any thread may call it."""
    model = stored.model
    base = picogpt_base(model) if adapted_in(model) else None
    require_apart(path, base)
    own = without_base(model, model.state_dict(keep_vars=True), base, _read_base, path.parent)
    from_base = partial(_borrow, base and base.path)
    write_atomically(path, encode_native(path, stored, bits, own, from_base, only))
    if stored.corpus and any(map(is_absolute, stored.corpus.paths)):
        remember_location(stored.corpus.sha256, stored.corpus.paths)


def require_model_file(path: Path) -> None:
    """Refuse to replace a file unless it is empty or in one of the formats of pympo's models."""
    if not (path.is_file() and path.stat().st_size):
        return
    with path.open("rb") as stream:
        start = stream.read(_HEADER_BYTES)
    if not (start[:8] in _JULIA_READERS or _NPZ.match(start)):
        require_container(path)


def picogpt_base(model: PicoGPT) -> Base | None:
    """The model against which its adapter is saved."""
    path = model.adapter_base
    return Base(path, portable(str(path))) if path and path.is_file() else None


def _read_base(path: Path) -> PicoGPT:
    return read_model(path, keep_adapter=True).model


def _borrow(base: Name | None, contents: Contents) -> Borrowed | None:
    def candidates(record: AdapterRecord) -> list[Path]:
        if base is not None:
            path = locate(base).absolute()
            return [path / MODEL_FILE if path.is_dir() and not is_huggingface(path) else path]
        if record.relative:
            return record.local_paths(contents.path.parent)
        return [file for name, file in _shipped().items() if name == record.base]

    return borrow(contents, candidates, _read_base)
