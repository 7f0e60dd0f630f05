"""What earlier releases stored, brought into today's layouts. No other module knows those."""

import json
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from pympo.store.container import pack, unpack
from pympo.store.records import reading
from pympo.system.atomic import write_atomically

_UNIDENTIFIED = (None, sha256().hexdigest())
"""What version 0.1.0 recorded for batches that were not tensors in a list."""


def upgrade_checkpoint(
    settings: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> tuple[Mapping[str, Any], Mapping[str, Tensor]]:
    """Up to version 2, the request was under `healing`, and the model's tensors under student/."""
    if "healing" not in settings:
        return settings, tensors
    request = dict(settings["healing"])
    if request.get("batches") in _UNIDENTIFIED:
        request.pop("batches", None)
    if "heal_steps" in request:  # that of `compress`, perhaps from before it took layouts
        request = {"modes": [], "sites": None} | request
    upgraded = {
        "checkpoint": 3,
        "request": request,
        "notes": settings["notes"],
        "step": settings["step"],
    }
    return upgraded, {name.removeprefix("student/"): tensor for name, tensor in tensors.items()}


def upgrade_healing_folder(folder: Path) -> None:
    """Up to 0.3.0, steps outside a run were saved as healing.safetensors.

    Version 0.1.0 kept no start.safetensors. Its checkpoint held the command's request and scores,
    and so is parted into two files. Its run recorded no request at all, so the start that it gets
    has only the teacher's hash, and no scores.
    """
    names = ("start", "healing", "checkpoint", "compressed")
    start, old, checkpoint, compressed = (folder / f"{name}.safetensors" for name in names)

    def write(path: Path, settings: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        write_atomically(path, safetensors.torch.save(*pack(tensors, settings)))

    if old.exists():
        contents = unpack(old)
        with contents.building():
            settings, tensors = upgrade_checkpoint(contents.settings, contents.tensors)
            if "heal_steps" in settings["request"]:
                weights = {n: t for n, t in tensors.items() if not n.startswith("optimiser/")}
                write(start, {**settings, "step": 0}, weights)
                settings = {**settings, "request": {}}
        write(checkpoint, settings, tensors)
        old.unlink()
    elif (folder / "run.json").exists() and compressed.exists() and not start.exists():
        with reading(folder / "run.json"):
            teacher = json.loads((folder / "run.json").read_bytes())["teacher"]
        request = {"model": teacher and teacher["sha256"]}
        settings = {"checkpoint": 3, "request": request, "notes": {}, "step": 0}
        write(start, settings, unpack(compressed).tensors)
