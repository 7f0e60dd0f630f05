"""The folder in which a job keeps its checkpoint, and from which it resumes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from pympo.errors import InputError, option
from pympo.store.checkpoint import Checkpoint, read_checkpoint
from pympo.store.container import require_container
from pympo.system.atomic import cannot_write, remove_partials, require_destination
from pympo.system.locks import holding_lock
from pympo.training.loop import Step


class JobFolder:
    """`fit` calls `begin`, then `log` for each step and now and then `save`, and at last `end`."""

    save_every: int | None = None
    """The steps between two saves. With None, `fit` saves about twice a minute."""

    def __init__(self, path: Path, checkpoint: str = "checkpoint.safetensors") -> None:
        self.path, self.checkpoint_file = path, path / checkpoint
        self.files = [self.checkpoint_file]
        """Those that are the job's own. The first ones mark the others as that."""

    @classmethod
    def beside(cls, out: Path, job: str) -> Self:
        """OUT-job, for a job that will write `out`."""
        out = out if out.name not in ("", "..") else out.resolve()
        return cls(out.with_name(f"{out.name.removesuffix('.safetensors')}-{job}"))

    @property
    def to_continue(self) -> str:
        """What to tell a user who has stopped the job."""
        return f"repeat it with {option('resume', True)}."

    def is_used(self) -> bool:
        return any(file.exists() for file in self.files)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder for one job. The system frees the lock however the process ends.

        Folders that were made for a job that never started are removed again.
        """
        require_destination(self.path, is_folder=True, replace=True)
        lock, existed = self.path / ".lock", self.path.exists()
        if_taken = f"Another run is using {self.path}; stop it, or choose another {option('out')}."
        with ExitStack() as stack:
            try:
                stack.enter_context(holding_lock(lock, if_taken, lambda: existed or self.is_used()))
            except OSError as error:
                raise cannot_write(self.path, error) from error
            for file in self.files:
                remove_partials(file)
            yield

    def require_room(self, *, resume: bool, overwrite: bool, keyword: str = "overwrite") -> None:
        """Refuse to lose an earlier job unasked, or a user's file even if asked."""
        require_destination(self.path, is_folder=True, replace=True)
        for file in self.files:
            if overwrite and file.suffix == ".safetensors":
                require_container(file)
        if self.is_used() and not (resume or overwrite):
            raise InputError(
                f"{self.path} already holds a run; continue it with {option('resume', True)}, "
                f"choose another {option('out')}, or replace it with {option(keyword, True)}."
            )

    def start(self, request: dict[str, Any]) -> Checkpoint:
        """The checkpoint, if there is one and it is of this request; or else the job's start."""
        if not self.checkpoint_file.exists():
            return Checkpoint(request)
        return read_checkpoint(self.checkpoint_file, request)

    def clear(self) -> None:
        """Delete the job's own files, and then the folder unless it holds something else."""
        for file in reversed(self.files):
            remove_partials(file)
            file.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def begin(self) -> None:
        """Only the leader calls this and the methods below."""

    def log(self, step: Step) -> None:
        pass

    def save(self, checkpoint: Checkpoint) -> None:
        """It may be called in another thread."""
        checkpoint.write(self.checkpoint_file)

    def end(self) -> None:
        pass
