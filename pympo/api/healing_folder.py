"""OUT-healing, the folder from which an interrupted `compress --heal` resumes.

start.safetensors     The compressed model, with the request and the scores so far
saving                There while OUT is being written, so that resuming may write it again

A PicoGPT's steps on a corpus are saved beside them as a run of `pympo train`, which stays. Any
other model's go to healing.safetensors, the checkpoint of `pympo.heal`.

Version 0.1.0 kept only the run or the checkpoint.
"""

from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from pympo.api.destination import folder_beside
from pympo.data.corpus import Corpus
from pympo.errors import InputError, option
from pympo.nn.discovery import fingerprint
from pympo.picogpt.files.models import read_model
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.progress import resume_command
from pympo.picogpt.run import Run, open_run
from pympo.picogpt.settings import Request
from pympo.store.checkpoint import read_checkpoint, require_same_request
from pympo.system.atomic import remove_partials, require_destination
from pympo.system.devices import Workers


class HealingFolder:
    def __init__(self, out: Path) -> None:
        self.path = folder_beside(out, "healing")
        self.start = self.path / "start.safetensors"
        self.checkpoint = self.path / "healing.safetensors"
        self.saving = self.path / "saving"
        self._run = RunFolder(self.path)

    @property
    def is_run(self) -> bool:
        return self._run.settings_file.exists()

    def prepare(self, source: Path | None, *, resume: bool, overwrite: bool) -> None:
        """Refuse to lose the teacher or an earlier healing unasked, and clear what is to go."""
        if source is not None and source.resolve().is_relative_to(self.path.resolve()):
            raise InputError(
                f"Healing would replace the model in {self.path}; choose another {option('out')}."
            )
        is_used = self.is_run or self.start.exists() or self.checkpoint.exists()
        if is_used and not (resume or overwrite):
            or_train = f" or with `{resume_command(self.path)}`" if self.is_run else ""
            raise InputError(
                f"{self.path} already holds a healing run; continue it with "
                f"{option('resume', True)}{or_train}, "
                f"or replace it with {option('overwrite', True)}."
            )
        for file in (self.start, self.checkpoint, self._run.start_file):
            remove_partials(file)
        require_destination(self.path, is_folder=True, replace=resume or overwrite)
        if not resume:
            self.clear()

    def clear(self) -> None:
        """Delete pympo's own files, and then the folder unless it holds something else."""
        if self.is_run:
            with self._run.locked():
                self._run.start_file.unlink(missing_ok=True)
                self._run.clear()
        for file in (self.saving, self.checkpoint, self.start):
            file.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def upgrade(self, request: dict[str, Any]) -> None:
        """Part a checkpoint of version 0.1.0, which held the command's request, into two files."""
        old = read_checkpoint(self.checkpoint) if self.checkpoint.exists() else None
        if old is not None and "heal_steps" in old.request:
            require_same_request(self.checkpoint, old.request, request)
            replace(old, step=0, optimiser={}).write(self.start)
            replace(old, request={}).write(self.checkpoint)

    def start_of_run(self, teacher: nn.Module) -> nn.Module:
        """The compressed model that the run began with, if `teacher` is that run's."""
        recorded = self._run.read_settings().teacher
        stored = {"model": recorded and recorded.sha256}
        require_same_request(self.path, stored, {"model": fingerprint(teacher)})
        return read_model(self._run.start_file).model

    def open_run(
        self,
        student: PicoGPT,
        teacher: Path | None,
        corpus: Corpus,
        recipe: dict[str, Any],
        workers: Workers,
    ) -> AbstractContextManager[Run]:
        """Resume the folder's run, or start that of `train --from STUDENT --teacher TEACHER`."""
        start = None if self.is_run else self._run.start_file
        if start and workers.is_leader:
            self._run.write_start(StoredModel(student, corpus.record))
        request = Request(start_from=start, teacher=teacher, hyperparameters=recipe)
        return open_run(self.path, request, lambda _: corpus, workers, resume=True)
