"""Claiming `out` before the work begins, so that no result is lost at its end."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from pympo.errors import option
from pympo.system.atomic import cannot_write, require_destination
from pympo.system.locks import holding_lock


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


def _is_writable(folder: Path) -> bool:
    with suppress(OSError), TemporaryFile(dir=folder):
        return True
    return False
