"""Whatever MODEL may be, or a live model, behind one interface: `Task`."""

from typing import Any

import torch
from torch import nn

from pympo.files.models import Name, is_huggingface, read_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.integrations.architectures import is_transformers_model
from pympo.integrations.huggingface import read_huggingface
from pympo.integrations.models import locate_or_fetch
from pympo.tasks.base import HuggingFaceModel, Task
from pympo.tasks.classifier import TextClassifier, is_text_classifier
from pympo.tasks.encoder import TextEncoder
from pympo.tasks.language import CausalModel, CharacterModel, LanguageModel, is_causal

__all__ = [
    "CausalModel",
    "CharacterModel",
    "LanguageModel",
    "Task",
    "TextClassifier",
    "open_task",
]


def open_task(
    source: nn.Module | Name, device: torch.device | str | None = None, tokenizer: Any = None
) -> Task:
    """A live model is not copied. It keeps its mode, and its place unless `device` is given."""
    if isinstance(source, nn.Module):
        opened = _wrap(source, tokenizer)
    elif is_huggingface(path := locate_or_fetch(source)):
        opened = _wrap(read_huggingface(path), tokenizer)
    else:
        opened = CharacterModel(read_model(path))
    if device is not None:
        opened.network.to(device)
    return opened


def _wrap(network: Any, tokenizer: Any) -> Task:
    network = getattr(network, "_orig_mod", network)  # within torch.compile's wrapper
    if isinstance(network, PicoGPT):
        return CharacterModel(StoredModel(network, network.corpus))
    inner = network.get_base_model() if hasattr(network, "get_base_model") else network  # PEFT's
    if not is_transformers_model(inner):
        return Task(network)
    if is_text_classifier(inner):
        return TextClassifier(network, tokenizer)
    if is_causal(inner):
        return CausalModel(network, tokenizer)
    reads_text = inner.main_input_name == "input_ids"
    return (TextEncoder if reads_text else HuggingFaceModel)(network, tokenizer)
