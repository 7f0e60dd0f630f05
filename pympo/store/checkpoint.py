"""The checkpoint from which healing or fine-tuning resumes, for any kind of model.

It is a container with the tensors student/NAME and optimiser/PARAMETER/KIND. Its own keys are
`step`, `notes`, and `healing`, the request that may resume it. The compressed model that healing
starts from is stored in the same way, at step 0. Fine-tuning stores only the tensors that train.
"""

from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.nn.formats.decoding import under
from pympo.store.container import pack, unpack
from pympo.system.atomic import write_atomically

_STUDENT, _OPTIMISER = "student/", "optimiser/"
_UNIDENTIFIED = (None, sha256().hexdigest())
"""What version 0.1.0 recorded for batches that were not tensors in a list."""
_LATER_ARGUMENTS: dict[str, Any] = {"modes": [], "sites": None}
"""A checkpoint that does not record these is from before they could be given."""
_DESCRIPTIONS = {name: name for name in ("student", "teacher", "model", "tokenizer")}
_DESCRIPTIONS |= {"frozen": "which parameters are frozen"}


@dataclass(frozen=True)
class Checkpoint:
    request: dict[str, Any]
    """What was asked for. Only the same request may resume."""
    weights: dict[str, Tensor]
    notes: dict[str, Any] = field(default_factory=dict)
    """What was found before the first step, such as the learning rate."""
    step: int = 0
    optimiser: dict[str, Tensor] = field(default_factory=dict)

    def write(self, path: Path) -> None:
        tensors = {_STUDENT + name: tensor for name, tensor in self.weights.items()}
        tensors |= {_OPTIMISER + name: tensor for name, tensor in self.optimiser.items()}
        settings = {"healing": self.request, "notes": self.notes, "step": self.step}
        write_atomically(path, safetensors.torch.save(*pack(tensors, settings)))


def read_checkpoint(path: Path, request: dict[str, Any] | None = None) -> Checkpoint:
    contents = unpack(path)
    if "healing" not in contents.settings:
        raise InputError(f"{path} is no checkpoint of healing or fine-tuning; name another file.")
    with contents.building():
        stored, notes, step = (contents.settings[key] for key in ("healing", "notes", "step"))
    if stored.get("batches") in _UNIDENTIFIED:
        stored.pop("batches", None)
    require_same_request(path, stored, request or {})
    weights, optimiser = (under(prefix, contents.tensors) for prefix in (_STUDENT, _OPTIMISER))
    return Checkpoint(stored, weights, notes, step, optimiser)


def require_same_request(path: Path, stored: dict[str, Any], request: dict[str, Any]) -> None:
    """An argument that the checkpoint does not record cannot differ: earlier ones record fewer."""
    stored = _LATER_ARGUMENTS | stored
    for name, value in request.items():
        if value != stored.get(name, value):
            what = _DESCRIPTIONS.get(name) or option(name)
            values = "" if len(str(value)) > 40 else f" ({stored[name]}, not {value})"
            raise InputError(
                f"{path} is of a request that differs in {what}{values}; "
                "ask for the same again, or start afresh under another name."
            )
