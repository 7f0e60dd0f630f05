"""Writing a file so that a crash or a full disk leaves either the old one or the new one."""

import os
import re
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pympo.errors import InputError, PympoError, option
from pympo.system.locks import writing_lock

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 5)  # seconds, about ten in all


def require_destination(path: Path, *, is_folder: bool, replace: bool) -> None:
    """Refuse to write a file or a folder over something, unless asked to `replace` its like."""
    if path.exists() and path.is_dir() != is_folder:
        wanted = "folder" if is_folder else "file"
        raise InputError(f"{path} exists and is not a {wanted}; name a {wanted} to write.")
    if file := next(filter(Path.is_file, path.parents), None):
        raise InputError(f"{file} is a file, so nothing can be written in it; name another path.")
    if not replace and path.exists() and (not is_folder or any(path.iterdir())):
        raise InputError(
            f"{path} already exists; choose another name, "
            f"or replace it with {option('overwrite', True)}."
        )


def write_atomically(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write beside `path`, flush to the disk, then rename. Missing folders are created."""
    path = path.resolve()  # through a symbolic link, not over it
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; name a file to write.")
    partial = partial_path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with writing_lock(path):
            remove_partials(path)
            try:
                with partial.open("wb") as file:
                    copy_permissions(path, partial)
                    file.writelines([content] if isinstance(content, bytes) else content)
                    file.flush()
                    os.fsync(file.fileno())
                rename_with_retries(partial, path)
            finally:
                partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def partial_path(path: Path) -> Path:
    """Where this process writes what is to become `path`."""
    return path.with_name(f".{path.name}.{os.getpid()}.partial")


def remove_partials(path: Path) -> None:
    """Delete what killed processes left of their writes to `path`. Nobody may be writing it."""
    for leftover in path.parent.glob(".*.partial"):
        if re.fullmatch(rf"\.{re.escape(path.name)}\.\w+\.partial", leftover.name):
            with suppress(OSError):  # it may be another user's
                shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()


def copy_permissions(source: Path, target: Path) -> None:
    """Do nothing if there is no `source`, or if the file system has no permissions."""
    with suppress(OSError):
        shutil.copymode(source, target)


def rename_with_retries(source: Path, target: Path) -> Path:
    """Windows refuses to rename a file, or over one, while a reader or a virus scanner holds it."""
    for pause in _PAUSES:
        try:
            return source.replace(target)
        except PermissionError:
            time.sleep(pause)
    return source.replace(target)


def cannot_write(path: Path, error: OSError) -> PympoError:
    remedy = "check the free space and the path"
    if isinstance(error, PermissionError):
        remedy = "close any program that has it open, check its permissions"
    return PympoError(
        f"Cannot write {path}: {error.strerror}. What was saved before is intact; "
        f"{remedy}, and try again."
    )
