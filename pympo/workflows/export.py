"""Writing any model for a program that does not have pympo."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from pympo.errors import InputError, option
from pympo.files.export import ENCODERS, export_model
from pympo.files.models import Name
from pympo.nn.networked import network_in
from pympo.nn.swap import decompress
from pympo.system.atomic import require_destination
from pympo.system.progress import Progress, showing
from pympo.tasks import CharacterModel, open_task
from pympo.tasks.base import HuggingFaceModel


def export(
    model: nn.Module | Name,
    path: str | os.PathLike[str],
    format: str,
    *,
    tokenizer: Any = None,
    overwrite: bool = False,
    progress: Progress = None,
) -> Path:
    """Write a model, live or named as for `pympo.load`, and return `path`. A live one is unchanged.

    A PicoGPT's `format` is "picogpt" (PicoGPT.jl's dense checkpoint), "mpo" (the cores, for
    PicoMPO.jl) or "npz" (for NumPy). A Hugging Face model's is "hf", a folder of dense weights.

    >>> import numpy, pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pympo.export("shakespeare-chi16", f"{folder}/model.npz", format="npz")
    ...     with numpy.load(path) as arrays:
    ...         arrays["head.weight"].shape
    (65, 128)
    """
    path = Path(path)
    if format not in (*ENCODERS, "hf"):
        raise InputError(f"{option('format')} is picogpt, mpo, npz or hf, not {format!r}.")
    require_destination(path, is_folder=format == "hf", replace=overwrite)
    is_live = isinstance(model, nn.Module)
    with showing(progress):
        opened = open_task(model, tokenizer=tokenizer)
        if isinstance(opened, CharacterModel) and format != "hf":
            if format == "mpo" and network_in(opened.network):
                raise InputError(
                    f"The mpo format cannot hold a network; {option('format', 'picogpt')} and "
                    f"{option('format', 'npz')} hold it contracted, and only pympo's own model "
                    "file at its small size."
                )
            export_model(path, opened.stored, format)
        elif isinstance(opened, HuggingFaceModel) and format == "hf":
            opened.network = decompress(opened.network, inplace=not is_live)
            opened.save(path)
        else:
            name = f"This {type(model).__name__}" if is_live else model
            wanted = "a Hugging Face model" if format == "hf" else "a PicoGPT"
            raise InputError(
                f"{name} is not {wanted}, and {option('format', format)} takes {wanted}; "
                "choose another format."
            )
    return path
