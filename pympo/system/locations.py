"""Where this machine has the corpora and models that a stored model knows only by their hashes.

A model may be published, so it holds no path. The paths are kept in the user's cache instead. They
are only hints: whoever follows one checks the hash of what is there.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("PYMPO_CACHE") or platformdirs.user_cache_dir("pympo"))


def is_absolute(path: str) -> bool:
    """Whether it is absolute on any system, since a file may come from another one."""
    return bool(PureWindowsPath(path).anchor)


def remember_location(sha256: str, paths: Sequence[str]) -> None:
    """Note that these paths together hold the content with this hash, if the cache is writable."""
    if tuple(paths) not in known_locations(sha256):
        file = _file(sha256)
        with suppress(OSError):
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with file.open("a", encoding="ascii") as stream:
                stream.write(f"{json.dumps(list(paths))}\n")


def known_locations(sha256: str) -> list[tuple[str, ...]]:
    """Return what `remember_location` has noted for this hash, the latest first."""
    found = []
    with suppress(OSError):
        for line in _file(sha256).read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # a line that a kill cut short
                found.append(tuple(map(str, json.loads(line))))
    return found[::-1]


def likely_paths(sha256: str, guesses: Iterable[Path]) -> list[Path]:
    """List the guesses and then the known locations, each once, and only those that exist."""
    known = (Path(path) for paths in known_locations(sha256) for path in paths)
    readable = (path for path in (*guesses, *known) if os.access(path, os.R_OK))
    return list(dict.fromkeys(path.resolve() for path in readable))


def _file(sha256: str) -> Path:
    """The hash comes from a user's file, so it is hashed again to be a safe name."""
    return cache_folder() / "locations" / hashlib.sha256(sha256.encode()).hexdigest()
