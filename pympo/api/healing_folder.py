"""OUT-healing, the folder from which an interrupted `compress --heal` resumes.

start.safetensors       The compressed model, with the request and the scores so far
checkpoint.safetensors  The steps since then
saving                  There while OUT is being written, so that resuming may write it again

For a PicoGPT on a corpus, the folder is also a run of `pympo train`, and stays.
"""

from pathlib import Path

from pympo.errors import InputError, option
from pympo.picogpt.folder import RunFolder
from pympo.store.checkpoint import migrate_healing_folder
from pympo.training.folder import JobFolder


class _HealingRun(RunFolder):
    to_continue = JobFolder.to_continue  # `pympo train --resume` would not write OUT


class HealingFolder(JobFolder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.run = _HealingRun(path)
        self.start_file, self.saving = path / "start.safetensors", path / "saving"

    @property
    def is_run(self) -> bool:
        return self.run.settings_file.exists()

    def prepare(self, source: Path | None, *, resume: bool, overwrite: bool) -> None:
        """Refuse to lose the teacher or an earlier healing unasked, and clear what is to go."""
        if source is not None and source.resolve().is_relative_to(self.path.resolve()):
            raise InputError(
                f"Healing would replace the model in {self.path}; choose another {option('out')}."
            )
        migrate_healing_folder(self.path)
        if self.is_run:
            self.run.require_room(resume=resume, overwrite=overwrite, keyword="overwrite")
        steps = self.run.files if self.is_run else [self.checkpoint_file]
        self.files = [self.start_file, self.run.start_file, *steps, self.saving]
        self.require_room(resume=resume, overwrite=overwrite)
        if not resume:
            self.clear()

    def clear(self) -> None:
        if self.is_run:
            with self.run.locked():
                self.run.clear()
        super().clear()
