"""The checkpoint from which training, healing or fine-tuning resumes, for any kind of model.

It is a container with the model's tensors, or only those that train, and with the optimiser's as
optimiser/PARAMETER/KIND. Its own keys are `step` and whatever its job records:

    checkpoint  The version of these two keys, 3
    request     What was asked for. Only the same request may resume.
    notes       What was found before the first step, such as the learning rate

A run records its PicoGPT's settings in their place, so its checkpoint opens as a model too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.nn.formats.decoding import under
from pympo.store import migrations
from pympo.store.container import pack, read_header, unpack
from pympo.store.records import reading
from pympo.system.atomic import write_atomically

OPTIMISER = "optimiser/"
_VERSION = 3
_NOT_ARGUMENTS = {name: name for name in ("student", "teacher", "model", "tokenizer")}
_NOT_ARGUMENTS |= {"frozen": "which parameters are frozen"}
_LONGEST_SHOWN = 40  # characters of a value; a longer one is a hash or a list of layers


@dataclass(frozen=True)
class Checkpoint:
    """The default is the start of a job that saves nothing."""

    request: dict[str, Any] = field(default_factory=dict)
    weights: dict[str, Tensor] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    step: int = 0
    optimiser: dict[str, Tensor] = field(default_factory=dict)

    def write(self, path: Path, settings: Mapping[str, Any] | None = None) -> None:
        """`settings` take the place of the request and the notes."""
        tensors = self.weights | {OPTIMISER + name: t for name, t in self.optimiser.items()}
        own = settings or {"checkpoint": _VERSION, "request": self.request, "notes": self.notes}
        _write(path, ({**own, "step": self.step}, tensors))


def split_tensors(tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The model's, and the optimiser's."""
    weights = {name: tensor for name, tensor in tensors.items() if not name.startswith(OPTIMISER)}
    return weights, under(OPTIMISER, tensors)


def read_checkpoint(path: Path, request: Mapping[str, Any] | None = None) -> Checkpoint:
    """With a `request`, a checkpoint of any other is refused."""
    contents = unpack(path)
    with contents.building():
        settings, tensors = migrations.checkpoint(contents.settings, contents.tensors)
    if "checkpoint" not in settings:
        raise InputError(f"{path} is no checkpoint of healing or fine-tuning; name another file.")
    if settings["checkpoint"] != _VERSION:
        raise InputError(f"{path} was written by a later pympo; upgrade pympo to resume it.")
    with contents.building():
        stored, notes, step = (settings[key] for key in ("request", "notes", "step"))
    require_same_request(request or {}, stored, str(path))
    weights, optimiser = split_tensors(tensors)
    return Checkpoint(stored, weights, notes, step, optimiser)


def read_request(path: Path) -> dict[str, Any]:
    """Return a checkpoint's request from its header alone, or {} if there is no checkpoint."""
    with reading(path):
        return dict(migrations.checkpoint(read_header(path), {})[0].get("request", {}))


def migrate_healing_folder(folder: Path) -> None:
    def read(path: Path) -> migrations.Stored:
        contents = unpack(path)
        return contents.settings, contents.tensors

    migrations.healing_folder(folder, read, _write)


def _write(path: Path, stored: migrations.Stored) -> None:
    settings, tensors = stored
    write_atomically(path, safetensors.torch.save(*pack(tensors, settings)))


def require_same_request(
    asked: Mapping[str, Any],
    stored: Mapping[str, Any],
    subject: str,
    remedy: str = "ask for the same again, or start afresh under another name",
) -> None:
    """A key that is not stored cannot differ, since earlier versions record fewer."""
    for name, value in asked.items():
        if name in stored and value != stored[name]:
            what = _NOT_ARGUMENTS.get(name) or option(name)
            is_short = max(len(str(value)), len(str(stored[name]))) <= _LONGEST_SHOWN
            values = f": it has {stored[name]}, not {value}" if is_short else ""
            raise InputError(f"{subject} differs in {what}{values}; {remedy}.")
