"""How each kind of model reads its data, batches them and is scored."""

from typing import Any

from torch import nn

from pympo.tasks.base import HuggingFaceModel, Task
from pympo.tasks.causal import CausalModel
from pympo.tasks.character import CharacterModel
from pympo.tasks.classifier import TextClassifier
from pympo.tasks.embedder import SentenceEmbedder
from pympo.tasks.encoder import TextEncoder
from pympo.tasks.encoder_decoder import EncoderDecoder
from pympo.tasks.language import LanguageModel
from pympo.tasks.reranker import Reranker
from pympo.tasks.seq2seq import Seq2SeqModel
from pympo.tasks.speech import SpeechModel

__all__ = [
    "TASKS",
    "CausalModel",
    "CharacterModel",
    "EncoderDecoder",
    "LanguageModel",
    "Task",
    "TextClassifier",
    "task_for",
]

TASKS: list[type[Task]] = [
    CharacterModel,
    Reranker,
    TextClassifier,
    SentenceEmbedder,
    CausalModel,
    Seq2SeqModel,
    SpeechModel,
    TextEncoder,
    HuggingFaceModel,
    Task,
]
"""A model belongs to the first task that `matches` it, so the most specific come first."""


def task_for(network: nn.Module, tokenizer: Any = None) -> Task:
    return next(kind for kind in TASKS if kind.matches(network))(network, tokenizer)
