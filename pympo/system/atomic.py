"""Writing a file so that a crash or a full disk leaves either the old one or the new one."""

import os
from pathlib import Path

from pympo.errors import InputError, PympoError

PARTIAL_SUFFIX = ".partial"


def require_destination(path: Path, *, is_folder: bool, replace: bool) -> None:
    """Refuse to write a file or a folder over something, unless asked to `replace` its like."""
    if path.exists() and path.is_dir() != is_folder:
        wanted = "folder" if is_folder else "file"
        raise InputError(f"{path} exists and is not a {wanted}; name a {wanted} to write.")
    if not replace and path.exists() and (not is_folder or any(path.iterdir())):
        raise InputError(f"{path} already exists; choose another name, or replace it with --force.")


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path`, flush to the disk, then rename. Missing folders are created."""
    path = path.resolve()  # through a symbolic link, not over it
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; name a file to write.")
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: Path, error: OSError) -> PympoError:
    return PympoError(
        f"Cannot write {path}: {error.strerror}. What was saved before is intact; "
        "check the free space and the path, and try again."
    )
