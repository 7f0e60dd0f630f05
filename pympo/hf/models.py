"""Opening and saving any model: a PicoGPT's file, a Hugging Face folder or a name on the hub."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.hf import hub
from pympo.hf.architectures import is_transformers_model
from pympo.hf.huggingface import (
    huggingface_base,
    read_huggingface,
    write_huggingface,
)
from pympo.hf.sentence_transformers import live_transformer
from pympo.nn.checks import require_module
from pympo.picogpt.files.models import (
    Name,
    is_huggingface,
    local_names,
    locate,
    picogpt_base,
    read_model,
    require_model_file,
    write_model,
)
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.model import PicoGPT
from pympo.store.adapter import Base, base_named_in
from pympo.store.container import require_bits
from pympo.system.atomic import require_destination
from pympo.system.progress import Progress, showing


def load(
    path: Name,
    device: torch.device | str = "cpu",
    *,
    base: Name | None = None,
    progress: Progress = None,
) -> Any:
    """Open a model. Nothing is unpickled, and no code that comes with the model is run.

    Args:
        path: A run folder, a model file, a Hugging Face folder, the name of a shipped model, or a
            name on the Hugging Face hub such as "distilbert/distilgpt2". A local path wins over a
            name, and only a `str` is ever sent to the hub.
        device: Where to put the model.
        base: For an adapter whose base model has moved, where that is now.
        progress: Whether to show a download's progress, or a function like `tqdm` that shows it.

    Returns:
        A `PicoGPT`, or a transformers model of its own class, in evaluation mode and in the dtype
        that it was saved in. Compressed layers stay compressed. An adapter comes on its base model,
        which is frozen.

    Raises:
        InputError: If there is no such model, or it is damaged, or its weights are not finite.

    >>> import pympo
    >>> pympo.load("shakespeare-chi16").corpus.name
    'shakespeare'
    """
    with showing(progress):
        path = locate_or_fetch(path)
        if base is not None and path.exists() and base_named_in(path) is None:
            raise InputError(f"{path} is a whole model, and no adapter; leave out base.")
        if is_huggingface(path):
            model = read_huggingface(path, None if base is None else locate_or_fetch(base))
        else:
            model = read_model(path, keep_adapter=True, base=base).model
    return model.to(device)


def save(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    tokenizer: object | None = None,
    overwrite: bool = False,
    bits: int | None = None,
) -> None:
    """Write a PicoGPT as a file, or a Hugging Face model as a folder, for `pympo.load`.

    The result is read back before it replaces anything. Of a model with an adapter, only what the
    model that it was loaded from does not have is written, with the name of that base.

    Args:
        model: A `PicoGPT`, a transformers model or a `SentenceTransformer`, compressed or not. It
            is left unchanged.
        path: The file or folder to write.
        tokenizer: A tokenizer or processor to write beside a Hugging Face model. By default it is
            the one in the folder, or the hub's revision, that the model was loaded from.
        overwrite: Whether to replace the model that pympo wrote at `path`. Any other file stays,
            and the save is refused if one is in the way.
        bits: 8 stores matrices and cores in one byte a number. They load in their own dtype, so
            this saves disk space alone. `pympo.compress(bits=8)` saves memory too.

    Returns:
        Nothing.

    Raises:
        InputError: If `pympo.load` would refuse the result, for example because a weight is NaN or
            the layers no longer fit the model's config.

    >>> import pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pympo.save(pympo.load("shakespeare-chi16"), f"{folder}/small.safetensors", bits=8)
    ...     pympo.load(f"{folder}/small.safetensors").config.width
    128
    """
    require_module(model)
    path, model = Path(path), getattr(model, "_orig_mod", model)  # within torch.compile's wrapper
    require_bits(bits)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists; choose another name, or pass {option('overwrite', True)}."
        )
    write(model, path, tokenizer, bits)


def write(
    model: nn.Module,
    path: Path,
    tokenizer: object | None = None,
    bits: int | None = None,
    only: Collection[Tensor] | None = None,
) -> None:
    """`save` with `overwrite=True`. `bits` rounds the parameters in `only`, or else all."""
    require_savable(model)
    require_destination(path, is_folder=not isinstance(model, PicoGPT), replace=True)
    if isinstance(model, PicoGPT):
        require_model_file(path)
        write_model(path, StoredModel(model, model.corpus), bits, only)
        return
    require_no_run(path)
    write_huggingface(path, model, tokenizer, bits, only)


def base_of(model: nn.Module) -> Base | None:
    """The model against which an adapter on this one is saved, if it is known."""
    if isinstance(model, PicoGPT):
        return picogpt_base(model)
    return huggingface_base(model) if is_transformers_model(model) else None


def require_no_run(folder: Path) -> None:
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a training run, whose model would be lost; name another.")


def require_savable(model: object) -> None:
    is_peft = hasattr(model, "peft_config") and hasattr(model, "generation_config")
    is_folder = is_transformers_model(model) or is_peft or live_transformer(model) is not None
    if not (isinstance(model, PicoGPT) or is_folder):
        raise InputError(
            "Only a PicoGPT or a Hugging Face model can be saved. Save another model's "
            "state_dict, and restore it with pympo.load_state_dict."
        )


def locate_or_fetch(name: Name) -> Path:
    """Where a model is: a user's own path, or else a shipped model, or else one from the hub."""
    path = locate(name)
    if isinstance(name, str) and not path.exists() and hub.may_be_hub_name(name):
        return hub.fetch(name, local_names())
    return path
