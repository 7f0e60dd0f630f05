"""Whatever MODEL may be, or a live model, behind one interface: `Task`."""

from typing import Any

import torch
from torch import nn

from pympo.hf.huggingface import read_huggingface
from pympo.hf.models import locate_or_fetch
from pympo.picogpt.files.models import Name, is_huggingface, read_model
from pympo.system.devices import choose_device
from pympo.tasks.base import HuggingFaceModel, Task
from pympo.tasks.causal import CausalModel
from pympo.tasks.character import CharacterModel
from pympo.tasks.classifier import TextClassifier
from pympo.tasks.embedder import SentenceEmbedder
from pympo.tasks.encoder import TextEncoder
from pympo.tasks.language import LanguageModel

__all__ = [
    "TASKS",
    "CausalModel",
    "CharacterModel",
    "LanguageModel",
    "Task",
    "TextClassifier",
    "device_for",
    "open_task",
]

TASKS: list[type[Task]] = [
    CharacterModel,
    TextClassifier,
    SentenceEmbedder,
    CausalModel,
    TextEncoder,
    HuggingFaceModel,
    Task,
]
"""A model belongs to the first task that `matches` it, so the most specific come first."""


def open_task(
    source: nn.Module | Name, device: torch.device | str | None = None, tokenizer: Any = None
) -> Task:
    """A live model is not copied. It keeps its mode and its place; a named one goes to `device`."""
    if isinstance(source, nn.Module):
        task = _task_for(getattr(source, "_orig_mod", source), tokenizer)  # within torch.compile
    elif is_huggingface(path := locate_or_fetch(source)):
        task = _task_for(read_huggingface(path), tokenizer)
    else:
        stored = read_model(path, keep_adapter=True)
        task = CharacterModel(stored.model, stored=stored)
    task.source = None if isinstance(source, nn.Module) else path
    if device is not None and task.source is not None:
        task.network.to(device)
    return task


def device_for(model: nn.Module | Name, device: torch.device | str) -> torch.device:
    """A live model stays where it is, and a named one goes where `device` says."""
    return open_task(model).device if isinstance(model, nn.Module) else choose_device(device)


def _task_for(network: nn.Module, tokenizer: Any) -> Task:
    return next(kind for kind in TASKS if kind.matches(network))(network, tokenizer)
