"""The checkpoint from which healing resumes, for any kind of model.

It is a container with the tensors student/NAME and optimiser/PARAMETER/KIND. Its own keys are
`step`, `notes`, and `healing`, the request that may resume it.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.files.container import pack, unpack
from pympo.nn.formats.base import under
from pympo.system.atomic import write_atomically

_STUDENT, _OPTIMISER = "student/", "optimiser/"


@dataclass(frozen=True)
class HealingCheckpoint:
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


def read_healing(path: Path, request: dict[str, Any] | None = None) -> HealingCheckpoint:
    contents = unpack(path)
    if "healing" not in contents.settings:
        raise InputError(f"{path} is no checkpoint of healing; name another file.")
    with contents.building():
        stored, notes, step = (contents.settings[key] for key in ("healing", "notes", "step"))
    for name, value in (request or {}).items():
        if value != stored.get(name):
            what = name if name in ("student", "teacher", "model") else option(name)
            raise InputError(
                f"{path} is of a request that differs in {what} ({stored.get(name)}, not {value}); "
                "ask for the same again, or heal afresh under another name."
            )
    weights, optimiser = (under(prefix, contents.tensors) for prefix in (_STUDENT, _OPTIMISER))
    return HealingCheckpoint(stored, weights, notes, step, optimiser)
