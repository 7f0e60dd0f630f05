"""Checkouts of PicoGPT.jl. Its code is no part of pympo, so the user names or clones one."""

import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pympo.errors import InputError, PympoError
from pympo.text.download import is_offline

REPOSITORY = "https://github.com/tobiasosborne/PicoGPT.jl"
PINNED = {
    "0.1": "9bcfe9467b454bcf142bb5e319919f42bfc3b42e",
    "0.2": "ab40212bb3d117fff8bcd038ebd604271af96765",
}
_LANDMARKS = {"0.2": "src/PicoGPT.jl", "0.1": "tensor_ops.jl"}
_CLONE_SECONDS = 900


@dataclass(frozen=True)
class Checkout:
    folder: Path
    generation: str
    """0.1, the flat files that the paper used, or 0.2, the package."""


def open_checkout(folder: Path) -> Checkout:
    for generation, landmark in _LANDMARKS.items():
        if (folder / landmark).is_file():
            return Checkout(folder.resolve(), generation)
    raise InputError(
        f"The folder {folder} is not a checkout of PicoGPT.jl: it has neither "
        f"{' nor '.join(_LANDMARKS.values())}. Get one with `pympo clone-reference`."
    )


def clone(folder: Path, generation: str) -> Checkout:
    """Clone the pinned commit of a generation. `folder` appears only once it is complete."""
    if folder.exists():
        raise InputError(f"{folder} exists already; name a new folder.")
    if is_offline():
        raise PympoError("Cloning needs the network, and PYMPO_OFFLINE is set; unset it.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".clone-") as scratch:
        partial = Path(scratch, "checkout")
        _git("clone", "--quiet", "--no-checkout", "--", REPOSITORY, str(partial))
        _git("-C", str(partial), "checkout", "--quiet", "--detach", PINNED[generation])
        partial.rename(folder)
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
            "out --reference to use the recorded vectors."
        ) from None
