"""Claiming `out` before the work begins, so that no result is lost at its end."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from pympo.errors import InputError, option
from pympo.hf.huggingface import require_room_in
from pympo.hf.models import require_no_run, require_savable
from pympo.picogpt.files.models import MODEL_FILE, require_model_file
from pympo.system.atomic import cannot_write, require_destination
from pympo.system.locks import holding_lock
from pympo.tasks import Task


@contextmanager
def claimed(out: Path, needs_parent: bool = False) -> Iterator[None]:
    """Make sure that `out` can be written, and keep other processes from it during the block.

    The lock is a hidden file beside `out`, which the system frees however the process ends. Folders
    that were made for it are removed again if nothing was written. A folder whose parent is
    read-only, such as a mounted volume, goes without a lock, unless the work `needs_parent` too.
    """
    require_destination(out, is_folder=out.is_dir(), replace=True)
    place = out.resolve()
    lock = place.parent / f".{place.name.removesuffix('.safetensors')}.lock"
    if_taken = f"Another process is writing {out}; wait for it, or choose another {option('out')}."
    with ExitStack() as stack:
        try:
            stack.enter_context(holding_lock(lock, if_taken))
            TemporaryFile(dir=place if place.is_dir() else place.parent).close()
        except OSError as error:
            if not (place.is_dir() and _is_writable(place)):
                raise cannot_write(out, error) from error
            if needs_parent:
                raise cannot_write(place.parent, error) from error
        yield


def require_room_for(task: Task, out: Path) -> None:
    """Refuse now a model, or a kind of destination, that saving would refuse at the end."""
    require_savable(task.network)
    require_destination(out, is_folder=task.is_folder, replace=True)
    require_no_run(out)
    require_not_input(task, out)
    if task.is_folder:
        require_room_in(out, task.network, getattr(task, "preprocessor", None))
    else:
        require_model_file(out)


def require_not_input(task: Task, out: Path) -> None:
    """Refuse to write over the model that a job reads. Its data are safe as any user's file is."""
    read = [task.source, task.source / MODEL_FILE] if task.source and out.exists() else []
    if any(path.exists() and path.samefile(out) for path in read):
        raise InputError(
            f"{out} is the model that this job reads, and would be lost; choose another name."
        )


def _is_writable(folder: Path) -> bool:
    with suppress(OSError), TemporaryFile(dir=folder):
        return True
    return False
