"""OUT-finetuning, the folder from which an interrupted `finetune` resumes."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pympo.api.destination import folder_beside
from pympo.errors import InputError, option
from pympo.store.checkpoint import Checkpoint, read_checkpoint
from pympo.system.atomic import remove_partials, require_destination
from pympo.system.progress import remark
from pympo.tasks import Task


class FinetuningFolder:
    def __init__(self, out: Path) -> None:
        self.out, self.path = out, folder_beside(out, "finetuning")
        self.checkpoint = self.path / "checkpoint.safetensors"

    def prepare(self, *, resume: bool, overwrite: bool) -> None:
        """Refuse to lose a result or an unfinished run unasked."""
        require_destination(self.path, is_folder=True, replace=True)
        remove_partials(self.checkpoint)
        if self.checkpoint.exists() and not (resume or overwrite):
            raise InputError(
                f"{self.path} holds an unfinished fine-tuning; continue it with "
                f"{option('resume', True)}, or replace it with {option('overwrite', True)}."
            )
        require_destination(self.out, is_folder=self.out.is_dir(), replace=overwrite)

    def start(self, request: dict[str, Any], *, resume: bool) -> Checkpoint:
        if not (resume and self.checkpoint.exists()):
            return Checkpoint(request, {})
        start = read_checkpoint(self.checkpoint, request)
        remark(f"Resuming at step {start.step}.")
        return start

    def finish(self, result: Task) -> None:
        """Write OUT, and remove the folder unless it holds more, such as TensorBoard's files."""
        result.save(self.out)
        self.checkpoint.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()
