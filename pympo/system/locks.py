"""Keeping two processes from writing to the same place."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pympo.errors import InputError


@contextmanager
def holding_lock(
    file: Path, if_taken: str, stays: Callable[[], bool] = lambda: False
) -> Iterator[None]:
    """Lock `file` or refuse with that message. The system frees it however the process ends.

    Afterwards the file goes, unless it `stays`, and so do the empty folders that were made for it.
    """
    made = [folder for folder in file.parents if not folder.exists()]
    file.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(if_taken) from None
    try:
        yield
    finally:
        goes = not stays()
        if goes:
            with suppress(OSError):  # before releasing, or we could delete the next owner's lock
                file.unlink()
        lock.release()
        with suppress(OSError):
            for folder in made if goes else ():
                folder.rmdir()


@contextmanager
def writing_lock(path: Path) -> Iterator[None]:
    """Wait until nobody else is saving `path`, after which any partial copy of it is stale.

    On a file system without locks, the save goes ahead unlocked.
    """
    file = path.with_name(f".{path.name}.saving")
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(file))
        try:
            yield
        finally:
            with suppress(OSError):  # before releasing, or we could delete the next owner's lock
                file.unlink()
