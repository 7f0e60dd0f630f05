"""The files of a run. docs/files.md describes each.

A checkpoint needs no random state, since a step's batch depends only on the seed and the step.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from time import perf_counter
from typing import BinaryIO

from torch import nn

from pympo.errors import InputError, on_command_line, option
from pympo.picogpt.architecture import Architecture
from pympo.picogpt.curves import plot_curves
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import write_model
from pympo.picogpt.settings import FORMAT_VERSION, RunSettings
from pympo.store import migrations
from pympo.store.checkpoint import Checkpoint
from pympo.store.container import foreign_file
from pympo.store.names import FOLDER_WEIGHTS, MODEL_FILE, is_huggingface
from pympo.store.records import read_record, reading
from pympo.system.atomic import cannot_write, write_atomically
from pympo.system.locations import remember_location
from pympo.system.staging import MANIFEST, read_manifest
from pympo.system.terminal import shell_command
from pympo.training.folder import JobFolder
from pympo.training.loop import Step, diverged
from pympo.training.monitor import Metrics


class RunFolder(JobFolder):
    """A job's folder that also keeps the settings, the metrics and the model, and that stays."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.settings_file = path / "run.json"
        self.model_file = path / MODEL_FILE
        self.metrics_file = path / "metrics.jsonl"
        self.curves_file = path / "curves.png"
        self.summary_file = path / "summary.json"
        self.start_file = path / "compressed.safetensors"
        self._weights = self.model_file, path / FOLDER_WEIGHTS
        results = *self._weights, self.metrics_file, self.curves_file, self.summary_file
        self.files = [self.settings_file, self.checkpoint_file, *results]

    @property
    def weights_file(self) -> Path | None:
        """The saved model's, which for another architecture with MPO layers is not `model_file`."""
        return next(filter(Path.exists, self._weights), None)

    @property
    def to_continue(self) -> str:
        if on_command_line():
            return f"run: {shell_command('pympo', 'train', '--resume', '--out', self.path)}"
        return f"call pympo.train(resume=True, out={str(self.path)!r})"

    def require_room(self, *, resume: bool, overwrite: bool, keyword: str = "force") -> None:
        if self.is_used() and not self.settings_file.exists():
            raise InputError(
                f"{self.path} holds a model or metrics but no run.json; "
                f"choose another {option('out')}."
            )
        for file in (self.settings_file, self.summary_file):
            if file.exists() and b'"recipe_name"' not in file.read_bytes():
                raise foreign_file(file)
        super().require_room(resume=resume, overwrite=overwrite, keyword=keyword)

    def clear(self) -> None:
        """The config and the tokenizer of another architecture go too."""
        if self.settings_file.exists() and is_huggingface(self.path):
            for name in (*read_manifest(self.path), MANIFEST):
                (self.path / name).unlink(missing_ok=True)
        super().clear()

    def holds(self, model: Path) -> bool:
        """Whether `clear` would delete this model."""
        return model.resolve() in (path.resolve() for path in (self.path, *self.files))

    def read_settings(self) -> RunSettings:
        return read_record(RunSettings, self.settings_file, FORMAT_VERSION, migrations.run_settings)

    def read_metrics(self, up_to_step: int) -> list[Metrics]:
        """The lines up to a checkpoint's step. Later ones may be torn, and will be run again."""
        with reading(self.metrics_file):
            whole_lines = self.metrics_file.read_bytes().split(b"\n")[:-1]
            if len(whole_lines) < up_to_step:
                raise ValueError(f"it ends before step {up_to_step}, where the checkpoint is")
            return [json.loads(line) for line in whole_lines[:up_to_step]]

    def append_metrics(self, metrics: Metrics) -> None:
        with self._appending() as file:
            file.write(_line(metrics))

    @contextmanager
    def _appending(self) -> Iterator[BinaryIO]:
        try:
            with self.metrics_file.open("ab") as file:
                yield file
        except OSError as error:
            raise cannot_write(self.metrics_file, error) from error

    def write_start(self, start: StoredModel) -> Path:
        """Keep the compressed model that a run is about to start from. `clear` leaves it."""
        with self.locked():
            write_model(self.start_file, start)
        return self.start_file

    def prepare(
        self, settings: RunSettings, architecture: Architecture, model: nn.Module, steps_done: int
    ) -> None:
        """Take on the run that `fit` is about to carry out here. Nothing is written yet."""
        self._settings, self._architecture, self._model = settings, architecture, model
        self.save_every = settings.recipe.save_every
        self.history = self.read_metrics(steps_done) if steps_done else []

    def begin(self) -> None:
        stored = replace(self._settings, version=FORMAT_VERSION)
        if stored.architecture:  # the whole folder is the model, which may be published
            remember_location(stored.corpus.sha256, stored.corpus.paths)
            stored = replace(stored, corpus=stored.corpus.without_paths())
        write_atomically(self.settings_file, f"{json.dumps(asdict(stored), indent=2)}\n".encode())
        self._architecture.begin(self._model, self.path)
        write_atomically(self.metrics_file, b"".join(map(_line, self.history)))
        self._began = perf_counter() - (self.history[-1]["seconds"] if self.history else 0)

    def log(self, step: Step) -> None:
        self.history.append(step.metrics | {"seconds": round(step.ended - self._began, 3)})
        self.append_metrics(self.history[-1])

    def save(self, checkpoint: Checkpoint) -> None:
        """The checkpoint holds all that resuming needs, so a crash between the two is harmless."""
        if not all(tensor.isfinite().all() for tensor in checkpoint.weights.values()):
            raise diverged(f"The weights are not finite after step {checkpoint.step}.")
        with self._appending() as file:
            os.fsync(file.fileno())  # the log must never end before the checkpoint's step
        self._architecture.save(self._model, self._settings, checkpoint, self.checkpoint_file)

    def end(self) -> None:
        write_atomically(self.curves_file, plot_curves(self.history))


def _line(metrics: Metrics) -> bytes:
    return f"{json.dumps(metrics)}\n".encode()
