"""How each kind of model reads its data, batches them and is scored."""

from typing import Any

from torch import nn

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
    "task_for",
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


def task_for(network: nn.Module, tokenizer: Any = None) -> Task:
    return next(kind for kind in TASKS if kind.matches(network))(network, tokenizer)
