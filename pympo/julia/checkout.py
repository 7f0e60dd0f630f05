"""Checkouts of PicoGPT.jl. Its code is no part of pympo, so the user names or clones one."""

import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from pympo.data.download import is_offline
from pympo.errors import InputError, PympoError, option
from pympo.system.atomic import rename_with_retries
from pympo.system.locations import cache_folder
from pympo.system.progress import remark

REPOSITORY = "https://github.com/tobiasosborne/PicoGPT.jl"
PINNED = {
    "0.1": "9bcfe9467b454bcf142bb5e319919f42bfc3b42e",
    "0.2": "ab40212bb3d117fff8bcd038ebd604271af96765",
}
_UPSTREAM = {"upstream": "0.2", "upstream-0.2": "0.2", "upstream-0.1": "0.1"}
_LANDMARKS = {"0.2": "src/PicoGPT.jl", "0.1": "tensor_ops.jl"}
_CLONE_SECONDS = 900


@dataclass(frozen=True)
class Checkout:
    folder: Path
    generation: str
    """0.1, the flat files that the paper used, or 0.2, the package."""


def open_checkout(source: str | os.PathLike[str]) -> Checkout:
    """A folder, or a pinned commit by its name, unless the user has a checkout of that name."""
    folder = Path(source).expanduser()
    if found := _recognise(folder):
        return found
    if isinstance(source, str) and source in _UPSTREAM:
        return _cached(_UPSTREAM[source])
    raise InputError(
        f"The folder {folder} is not a checkout of PicoGPT.jl: it has neither "
        f"{' nor '.join(_LANDMARKS.values())}. Name one, or `upstream` for the pinned commit."
    )


def _recognise(folder: Path) -> Checkout | None:
    for generation, landmark in _LANDMARKS.items():
        if (folder / landmark).is_file():
            return Checkout(folder.resolve(), generation)
    return None


def _cached(generation: str) -> Checkout:
    folder = cache_folder() / f"PicoGPT.jl-{PINNED[generation][:7]}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                clone(folder, generation)
    if (found := _recognise(folder)) and found.generation == generation:
        return found
    raise PympoError(f"The cached clone {folder} is damaged; delete it, and it is cloned again.")


def clone(folder: Path, generation: str) -> Checkout:
    """Clone the pinned commit of a generation. `folder` appears only once it is complete."""
    if folder.exists():
        raise InputError(f"{folder} exists already; name a new folder.")
    if is_offline():
        raise PympoError("Cloning needs the network, and PYMPO_OFFLINE is set; unset it.")
    remark(f"Cloning {REPOSITORY} at {PINNED[generation][:7]} into {folder}.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".clone-") as scratch:
        partial = Path(scratch, "checkout")
        _git("clone", "--quiet", "--no-checkout", "--", REPOSITORY, str(partial))
        _git("-C", str(partial), "checkout", "--quiet", "--detach", PINNED[generation])
        rename_with_retries(partial, folder)
    return open_checkout(folder)


def _git(*arguments: str) -> None:
    try:
        subprocess.run(
            ["git", *arguments],
            env=os.environ | {"GIT_TERMINAL_PROMPT": "0"},
            capture_output=True,
            check=True,
            timeout=_CLONE_SECONDS,
        )
    except FileNotFoundError:
        raise PympoError("Cloning needs git; install it and try again.") from None
    except subprocess.SubprocessError as error:
        reason = (getattr(error, "stderr", None) or b"no answer").decode(errors="replace")
        raise PympoError(
            f"Cannot clone {REPOSITORY} ({reason.splitlines()[0]}). Check the network, or leave "
            f"out {option('reference')} to use the recorded vectors."
        ) from None
