"""Opening and saving any model: a PicoGPT's file, a Hugging Face folder or a name on the hub."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.hf import hub
from pympo.hf.scripts import keep_scripts, scripts_of
from pympo.hf.sentence_transformers import refuse_static
from pympo.hf.store import HuggingFaceStore
from pympo.nn.checks import require_module
from pympo.picogpt.files.store import (
    PicoGPTStore,
)
from pympo.store.adapter import base_named_in
from pympo.store.base import Store
from pympo.store.container import require_bits
from pympo.store.names import Name, is_huggingface, local_names, locate
from pympo.system.devices import choose_device
from pympo.system.progress import Progress, showing
from pympo.tasks import Task, task_for
from pympo.tasks.base import HuggingFaceModel

_STORES: list[type[Store]] = [PicoGPTStore, HuggingFaceStore, Store]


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
        device: Where to put the model. "auto" is CUDA if there is one, and otherwise the CPU.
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
    place = choose_device(device)
    with showing(progress):
        return open_model(locate_or_fetch(path), place, base=base)[0]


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
    path, model = Path(path), _uncompiled(model)
    require_bits(bits)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists; choose another name, or pass {option('overwrite', True)}."
        )
    _store_class(model)(tokenizer=tokenizer).write(model, path, bits)


def open_model(
    model: nn.Module | Name,
    device: torch.device | str | None = None,
    tokenizer: Any = None,
    base: Name | None = None,
) -> tuple[Any, Store]:
    """Return a live or named model, and the store that saves it.

    A live model is not copied. It keeps its mode and its device. A named one goes to `device`.
    """
    if isinstance(model, nn.Module):
        refuse_static(network := _uncompiled(model))
        return network, _store_class(network).of(network, tokenizer)
    refuse_static(path := locate_or_fetch(model))
    if base is not None and path.exists() and base_named_in(path) is None:
        raise InputError(f"{path} is a whole model, and no adapter; leave out base.")
    store: Store
    if is_huggingface(path):
        found = None if base is None else locate_or_fetch(base)
        network, store = HuggingFaceStore.open(path, tokenizer, found)
    else:
        network, store = PicoGPTStore.open(path, base)
    return (network if device is None else network.to(device)), store


def device_for(model: nn.Module | Name, device: torch.device | str) -> torch.device:
    """A live model stays where it is, and a named one goes where `device` says."""
    return Task(model).device if isinstance(model, nn.Module) else choose_device(device)


def open_task(
    model: nn.Module | Name, device: torch.device | str | None = None, tokenizer: Any = None
) -> Task:
    """Return the task of a live or named model, for a job that saves nothing."""
    if isinstance(model, nn.Module):
        return task_for(_uncompiled(model), tokenizer)
    return task_for(open_model(model, device, tokenizer)[0], tokenizer)


def with_tokens_of(task: Task, original: Task) -> Task:
    """If `task`'s model kept only some scripts, return its original with just those too."""
    names = scripts_of(task.network)
    if not names or scripts_of(original.network) or not isinstance(original, HuggingFaceModel):
        return original
    store = HuggingFaceStore.of(original.network)
    return task_for(keep_scripts(original.network, store.tokenizer, names))


def locate_or_fetch(name: Name) -> Path:
    """Where a model is: a user's own path, or else a shipped model, or else one from the hub."""
    path = locate(name)
    if isinstance(name, str) and not path.exists() and hub.may_be_hub_name(name):
        return hub.fetch(name, local_names())
    return path


def _store_class(model: nn.Module) -> type[Store]:
    return next(kind for kind in _STORES if kind.matches(model))


def _uncompiled(model: nn.Module) -> nn.Module:
    """The model inside torch.compile's wrapper, or else the model itself."""
    return getattr(model, "_orig_mod", model)
