"""The files of a run. docs/files.md describes each.

A checkpoint needs no random state, since a step's batch depends only on the seed and the step.
"""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import BinaryIO

from pympo.errors import option
from pympo.picogpt.files.models import MODEL_FILE, write_model
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.settings import FORMAT_VERSION, RunSettings
from pympo.store.records import read_record, reading
from pympo.system.atomic import cannot_write, remove_partials, write_atomically
from pympo.system.locks import holding_lock
from pympo.training.monitor import Metrics


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings_file = path / "run.json"
        self.checkpoint_file = path / "checkpoint.safetensors"
        self.model_file = path / MODEL_FILE
        self.metrics_file = path / "metrics.jsonl"
        self.curves_file = path / "curves.png"
        self.summary_file = path / "summary.json"
        self.start_file = path / "compressed.safetensors"
        self._files = (
            self.settings_file,
            self.checkpoint_file,
            self.model_file,
            self.metrics_file,
            self.curves_file,
            self.summary_file,
        )

    def is_used(self) -> bool:
        return any(file.exists() for file in self._files)

    def holds(self, model: Path) -> bool:
        """Whether `clear` would delete this model."""
        return model.resolve() in (path.resolve() for path in (self.path, *self._files))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder for one run. The system frees the lock however the process ends.

        Folders that were made for a run that never started are removed again.
        """
        lock, existed = self.path / ".lock", self.path.exists()
        if_taken = f"Another run is using {self.path}; stop it, or choose another {option('out')}."
        with ExitStack() as stack:
            try:
                stack.enter_context(holding_lock(lock, if_taken, lambda: existed or self.is_used()))
            except OSError as error:
                raise cannot_write(self.path, error) from error
            for file in self._files:
                remove_partials(file)
            yield

    def clear(self) -> None:
        """Delete the run's own files and no others."""
        for file in reversed(self._files):  # run.json last: it marks the others as ours
            file.unlink(missing_ok=True)

    def read_settings(self) -> RunSettings:
        return read_record(RunSettings, self.settings_file, FORMAT_VERSION)

    def write_settings(self, settings: RunSettings) -> None:
        write_atomically(self.settings_file, f"{json.dumps(asdict(settings), indent=2)}\n".encode())

    def read_metrics(self, up_to_step: int) -> list[Metrics]:
        """The lines up to a checkpoint's step. Later ones may be torn, and will be run again."""
        with reading(self.metrics_file):
            whole_lines = self.metrics_file.read_bytes().split(b"\n")[:-1]
            if len(whole_lines) < up_to_step:
                raise ValueError(f"it ends before step {up_to_step}, where the checkpoint is")
            return [json.loads(line) for line in whole_lines[:up_to_step]]

    def write_metrics(self, history: list[Metrics]) -> None:
        write_atomically(self.metrics_file, b"".join(map(_line, history)))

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

    def write_checkpoint(self, checkpoint: StoredModel) -> None:
        """The checkpoint holds all that resuming needs, so a crash between the two is harmless."""
        with self._appending() as file:
            os.fsync(file.fileno())  # the log must never end before the checkpoint's step
        write_model(self.checkpoint_file, checkpoint)
        write_model(self.model_file, replace(checkpoint, optimiser={}))


def _line(metrics: Metrics) -> bytes:
    return f"{json.dumps(metrics)}\n".encode()
