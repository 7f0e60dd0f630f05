"""Whatever MODEL may be, or a live model, behind one interface: `OpenedModel`."""

from typing import Any

import torch
from torch import nn

from pympo.files.architectures import is_transformers_model
from pympo.files.huggingface import is_huggingface, read_huggingface
from pympo.files.models import Name, locate, read_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.workflows.opened.base import HuggingFaceModel, OpenedModel
from pympo.workflows.opened.classifier import TextClassifier, is_text_classifier
from pympo.workflows.opened.encoder import TextEncoder
from pympo.workflows.opened.language import CausalModel, CharacterModel, LanguageModel, is_causal

__all__ = [
    "CausalModel",
    "CharacterModel",
    "LanguageModel",
    "OpenedModel",
    "TextClassifier",
    "open_model",
]


def open_model(
    source: nn.Module | Name, device: torch.device | str | None = None, tokenizer: Any = None
) -> OpenedModel:
    """A live model is not copied. It keeps its mode, and its place unless `device` is given."""
    if isinstance(source, nn.Module):
        opened = _wrap(source, tokenizer)
    elif is_huggingface(path := locate(source)):
        opened = _wrap(read_huggingface(path), tokenizer)
    else:
        opened = CharacterModel(read_model(path))
    if device is not None:
        opened.network.to(device)
    return opened


def _wrap(network: Any, tokenizer: Any) -> OpenedModel:
    network = getattr(network, "_orig_mod", network)  # within torch.compile's wrapper
    if isinstance(network, PicoGPT):
        return CharacterModel(StoredModel(network, network.corpus))
    inner = network.get_base_model() if hasattr(network, "get_base_model") else network  # PEFT's
    if not is_transformers_model(inner):
        return OpenedModel(network)
    if is_text_classifier(inner):
        return TextClassifier(network, tokenizer)
    if is_causal(inner):
        return CausalModel(network, tokenizer)
    reads_text = inner.main_input_name == "input_ids"
    return (TextEncoder if reads_text else HuggingFaceModel)(network, tokenizer)
