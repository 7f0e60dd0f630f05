"""Reading and writing a PicoGPT in any of its files."""

import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.adapters import merged
from pympo.nn.formats.adapted import adapted_in
from pympo.picogpt.files import mpo_file, picogpt1
from pympo.picogpt.files.native import StoredModel, encode_native, read_native
from pympo.picogpt.model import PicoGPT
from pympo.store.adapter import (
    AdapterRecord,
    Base,
    BaseTensors,
    load_base_tensors,
    refuse_overwriting_base,
    without_base,
)
from pympo.store.base import Store
from pympo.store.container import Contents, require_container
from pympo.store.names import (
    MODEL_FILE,
    Name,
    is_huggingface,
    local_names,
    locate,
    portable,
    shipped_models,
)
from pympo.store.verification import require_finite
from pympo.system.atomic import require_destination, write_atomically
from pympo.system.locations import is_absolute, remember_location

_JULIA_READERS = {picogpt1.MAGIC: picogpt1.read_picogpt1, mpo_file.MAGIC: mpo_file.read_mpo}
_NPZ = re.compile(rb"PK.{28}version\.npy.*alphabet\.npy", re.DOTALL)
_HEADER_BYTES = 1024


@dataclass
class PicoGPTStore(Store):
    step: int = 0
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    """What the source says of its training. An export keeps both, and `write` neither."""

    is_folder = False

    @classmethod
    def open(cls, path: Path, base: Name | None = None) -> tuple[Any, Self]:
        stored = read_model(path, keep_adapter=True, base=base)
        return stored.model, cls(path, step=stored.step, optimiser=stored.optimiser)

    @classmethod
    def matches(cls, model: nn.Module) -> bool:
        return isinstance(model, PicoGPT)

    def write(
        self,
        model: Any,
        path: Path,
        bits: int | None = None,
        only: Collection[Tensor] | None = None,
    ) -> None:
        require_destination(path, is_folder=False, replace=True)
        require_model_file(path)
        write_model(path, StoredModel(model, model.corpus), bits, only)

    def require_room(self, model: Any, path: Path) -> None:
        require_destination(path, is_folder=False, replace=True)
        self.refuse_overwriting_source(path)
        require_model_file(path)

    def base_of(self, model: Any) -> Base | None:
        return _base_of(model)

    def describe(self, model: Any) -> dict[str, Any]:
        return super().describe(model) | {
            "alphabet": model.alphabet.characters,
            "config": asdict(model.config),
            "corpus": model.corpus and asdict(model.corpus),
            "step": self.step,
        }


def read_model(name: Name, *, keep_adapter: bool = False, base: Name | None = None) -> StoredModel:
    """Read any PicoGPT file. An adapter is merged by default, and `base` overrides its base."""
    path = locate(name)
    file = path / MODEL_FILE if path.is_dir() else path
    if is_huggingface(path):
        raise InputError(f"{name} is a Hugging Face model, and this takes a PicoGPT; name one.")
    if not file.is_file():
        meant = [] if path.exists() else get_close_matches(str(path), local_names(), 1, 0.8)
        remedy = f"did you mean {meant[0]}?" if meant else "name a run folder or a model file."
        raise InputError(f"There is no model at {file}; {remedy}")
    if file.suffix == ".onnx":
        raise InputError(f"{name} is part of an ONNX export; to score that, name its folder.")
    with file.open("rb") as stream:
        magic = stream.read(8)
    read = _JULIA_READERS.get(magic, partial(read_native, load_base=partial(_load_base, base)))
    stored = read(file)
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
    base = _base_of(model) if adapted_in(model) else None
    refuse_overwriting_base(path, base)
    own = without_base(model, model.state_dict(keep_vars=True), base, _read_base, path.parent)
    load_base = partial(_load_base, base and base.path)
    write_atomically(path, encode_native(path, stored, bits, own, load_base, only))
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


def _base_of(model: PicoGPT) -> Base | None:
    """The model against which its adapter is saved."""
    path = model.adapter_base
    return Base(path, portable(str(path))) if path and path.is_file() else None


def _read_base(path: Path) -> PicoGPT:
    return read_model(path, keep_adapter=True).model


def _load_base(base: Name | None, contents: Contents) -> BaseTensors | None:
    def candidates(record: AdapterRecord) -> list[Path]:
        if base is not None:
            path = locate(base).absolute()
            return [path / MODEL_FILE if path.is_dir() and not is_huggingface(path) else path]
        if record.relative:
            return record.local_paths(contents.path.parent)
        return [file for name, file in shipped_models().items() if name == record.base]

    return load_base_tensors(contents, candidates, _read_base)
