"""`Store`, the interface through which the jobs open and save a model of any family."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.store.adapter import Base
from pympo.store.names import MODEL_FILE


@dataclass
class Store:
    """Where one model came from, and how it and the models that are made from it are saved.

    `PicoGPTStore` writes files, and `HuggingFaceStore` writes folders. This base class serves any
    other module, which cannot be saved.
    """

    source: Path | None = None
    """The file or folder that the model was opened from, unless it was given live."""
    tokenizer: Any = None
    """What to write beside the weights: a tokenizer, a processor, or a folder that holds one."""

    is_folder: ClassVar[bool] = True
    """Whether `write` makes a folder or a file."""

    @classmethod
    def matches(cls, model: nn.Module) -> bool:
        """Whether the model is of this family."""
        return True

    @classmethod
    def of(cls, model: Any, tokenizer: Any = None, source: Path | None = None) -> Self:
        """Return the store of a live model. Call it before the model is changed."""
        return cls(source, tokenizer)

    def write(
        self,
        model: Any,
        path: Path,
        bits: int | None = None,
        only: Collection[Tensor] | None = None,
    ) -> None:
        """Replace the model at `path`. `bits` rounds the parameters in `only`, or else all."""
        raise cannot_save()

    def require_room(self, model: Any, path: Path) -> None:
        """Refuse before a job starts what `write` would refuse at its end."""
        raise cannot_save()

    def base_of(self, model: Any) -> Base | None:
        """Return the model against which an adapter on this one is saved, if that is known."""
        return None

    def note_original(self, model: Any) -> None:
        """Identify the model for `record_original`, before compression changes its weights."""

    def record_original(self, result: Any) -> None:
        """Let a compressed model name the noted one, so that `evaluate` can compare them."""

    def open_original(self, model: Any, device: torch.device) -> nn.Module | None:
        """Open the model that this one records being compressed from, if it records any."""
        return None

    def describe(self, model: Any) -> dict[str, Any]:
        """Return what `pympo info` shows besides the layers."""
        facts = dict.fromkeys(("alphabet", "config", "corpus", "step"))
        return {"class": type(model).__name__, **facts}

    def refuse_overwriting_source(self, path: Path) -> None:
        read = [self.source, self.source / MODEL_FILE] if self.source and path.exists() else []
        if any(each.exists() and each.samefile(path) for each in read):
            raise InputError(
                f"{path} is the model that this job reads, and would be lost; choose another name."
            )


def refuse_overwriting_run(folder: Path) -> None:
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a training run, whose model would be lost; name another.")


def cannot_save() -> InputError:
    return InputError(
        "Only a PicoGPT or a Hugging Face model can be saved. Save another model's "
        "state_dict, and restore it with pympo.load_state_dict."
    )
