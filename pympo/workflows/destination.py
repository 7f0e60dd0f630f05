"""Claiming `out` before the work begins, so that no result is lost at its end."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from filelock import FileLock, Timeout

from pympo.errors import InputError, option
from pympo.system.atomic import cannot_write, require_destination


@contextmanager
def claimed(out: Path, needs_parent: bool = False) -> Iterator[None]:
    """Make sure that `out` can be written, and keep other processes from it during the block.

    The lock is a hidden file beside `out`, which the system frees however the process ends. Folders
    that were made for it are removed again if nothing was written. A folder whose parent is
    read-only, such as a mounted volume, goes without a lock, unless the work `needs_parent` too.
    """
    require_destination(out, is_folder=out.is_dir(), replace=True)
    place = out.resolve()
    made = [folder for folder in place.parents if not folder.exists()]
    lock = FileLock(place.parent / f".{place.name.removesuffix('.safetensors')}.lock")
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=place if place.is_dir() else place.parent).close()
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another process is writing {out}; wait for it, or choose another {option('out')}."
        ) from None
    except OSError as error:
        if not (place.is_dir() and _is_writable(place)):
            raise cannot_write(out, error) from error
        if needs_parent:
            raise cannot_write(place.parent, error) from error
    try:
        yield
    finally:
        with suppress(OSError):  # first, lest it be another's by then; Windows refuses
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def _is_writable(folder: Path) -> bool:
    with suppress(OSError), TemporaryFile(dir=folder):
        return True
    return False
