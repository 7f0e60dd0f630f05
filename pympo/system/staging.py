"""Replacing some files of a folder all at once, and knowing which of them pympo wrote.

The new files are written to a scratch folder. One step then commits them, so a kill at any moment
leaves the old files or the new ones:

- A new folder is renamed into place.
- A folder that holds nothing else is exchanged with the new one, where the system can do that.
- Otherwise the scratch folder, with a plan, is renamed into the folder as a journal. The plan is
  carried out at once or, after a kill, by whoever next calls `finish_commit`.

`MANIFEST` is JSON with `version` and `files`, the SHA-256 of each file that pympo wrote.
"""

import ctypes
import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pympo.errors import InputError
from pympo.system.atomic import (
    cannot_write,
    copy_permissions,
    partial_path,
    remove_partials,
    rename_with_retries,
)
from pympo.system.locks import writing_lock

MANIFEST = ".pympo-files.json"
_JOURNAL = ".pympo-journal"
_NEW, _PLAN = "new", "plan.json"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # Linux's; macOS's RENAME_SWAP is 2 as well


def names_in(folder: Path) -> list[str]:
    """List the files at any depth, by their relative paths with / between names."""
    return sorted(f.relative_to(folder).as_posix() for f in folder.rglob("*") if f.is_file())


def file_sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_manifest(folder: Path) -> dict[str, str]:
    """Map each file that pympo wrote, and that is still there, to the SHA-256 that it had then."""
    try:
        files = json.loads((folder / MANIFEST).read_bytes())["files"].items()
        return {n: sha for n, sha in files if _is_inside(folder, n) and (folder / n).is_file()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


@contextmanager
def scratch_for(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to fill and `commit`, after clearing up behind any killed save."""
    stem = _scratch_stem(folder)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with writing_lock(stem):
        _replay(folder)
        remove_partials(stem)
        staged = partial_path(stem) / _NEW
        try:
            staged.mkdir(parents=True)
            copy_permissions(folder, staged.parent)  # a private folder's files stay private
            yield staged
        finally:
            shutil.rmtree(staged.parent, ignore_errors=True)


def commit(
    staged: Path, folder: Path, obsolete: Iterable[str], kept: Mapping[str, str], last: str
) -> None:
    """Give `folder` the staged files, and delete the `obsolete` ones.

    `kept` are the manifest's entries that still hold. The file named `last` is the first to go and
    the last to arrive, so that a program which needs it never opens half of a journal's work.
    """
    files = {**kept, **{name: file_sha256(staged / name) for name in names_in(staged)}}
    (staged / MANIFEST).write_text(json.dumps({"version": 1, "files": files}, indent=1) + "\n")
    added = sorted(names_in(staged), key=lambda name: name == last)
    removed = sorted({*obsolete, *added}, key=lambda name: name != last)
    for name in added:
        _flush(staged / name)
        copy_permissions(staged / MANIFEST, staged / name)  # safetensors makes its files private
    for name in added:
        copy_permissions(folder / name, staged / name)
    if not folder.exists():
        rename_with_retries(staged, folder)
    elif not (_holds_only(folder, removed) and _exchange(staged, folder)):
        (plan := staged.with_name(_PLAN)).write_text(json.dumps({"remove": removed, "add": added}))
        _flush(plan)
        rename_with_retries(staged.parent, folder / _JOURNAL)
        _replay(folder)


def finish_commit(folder: Path) -> None:
    """Complete the save that was killed after its commit, if there is one."""
    if os.path.lexists(folder / _JOURNAL):
        folder = folder.resolve()
        try:
            with writing_lock(_scratch_stem(folder)):
                _replay(folder)
        except OSError as error:
            raise cannot_write(folder, error) from error


def _replay(folder: Path) -> None:
    """Carry out what is left of the journal's plan. No new file arrives until all old ones left."""
    journal = folder / _JOURNAL
    if (journal / _PLAN).exists():
        removed, added = _read_plan(folder)
        waiting = [name for name in added if (journal / _NEW / name).exists()]
        for name in removed if waiting == added else ():
            if os.path.lexists(folder / name):
                rename_with_retries(folder / name, journal / "discarded")
            with suppress(OSError):  # a subfolder that still holds something stays
                for parent in Path(name).parents[:-1]:
                    (folder / parent).rmdir()
        for name in waiting:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            rename_with_retries(journal / _NEW / name, folder / name)
    if journal.exists():
        shutil.rmtree(journal)


def _read_plan(folder: Path) -> tuple[list[str], list[str]]:
    """The folder may have come from anywhere, so its plan must touch nothing outside it."""
    with suppress(ValueError, KeyError, TypeError):
        plan = json.loads((folder / _JOURNAL / _PLAN).read_bytes())
        sources = [f"{_JOURNAL}/{_NEW}/{name}" for name in plan["add"]]
        names = [f"{_JOURNAL}/{_PLAN}", *plan["remove"], *plan["add"], *sources]
        if all(_is_inside(folder, name) for name in names):
            return plan["remove"], plan["add"]
    raise InputError(f"{folder / _JOURNAL} is damaged; delete it, and save the model again.")


def _is_inside(folder: Path, name: str) -> bool:
    path = folder / name
    return path.parent.resolve().is_relative_to(folder.resolve()) and not path.is_dir()


def _scratch_stem(folder: Path) -> Path:
    """Put scratch files beside the folder, or inside it if a rename from there would fail."""
    is_unreachable = os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)
    return folder / folder.name if is_unreachable and folder.is_dir() else folder


def _holds_only(folder: Path, names: Iterable[str]) -> bool:
    paths = {folder / part for name in map(Path, names) for part in (name, *name.parents)}
    is_in_use = Path.cwd().is_relative_to(folder)
    return not is_in_use and all(entry in paths for entry in folder.rglob("*"))


def _exchange(staged: Path, folder: Path) -> bool:
    """Swap two folders in one step. Return False where the system or the file system cannot."""
    new, old = staged.stat(), folder.stat()
    if os.name == "nt" or (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        return False
    copy_permissions(folder, staged)
    libc, a, b = ctypes.CDLL(None), os.fsencode(staged), os.fsencode(folder)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, a, _AT_FDCWD, b, _RENAME_EXCHANGE) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(a, b, _RENAME_EXCHANGE) == 0


def _flush(file: Path) -> None:
    with file.open("ab") as stream:
        os.fsync(stream.fileno())
