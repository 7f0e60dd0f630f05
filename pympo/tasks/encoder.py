"""Encoders and sequence-to-sequence models, which can be calibrated on plain text."""

from typing import Any

from torch import Tensor, nn

from pympo.data import windows
from pympo.data.corpora import Data, find_corpus
from pympo.data.corpus import Corpus
from pympo.errors import InputError
from pympo.hf import text_models
from pympo.tasks.base import HuggingFaceModel

_CHARACTERS_PER_TOKEN = 5  # rather too many, so that most passages fill the positions
_LONGEST_PASSAGE = 512  # tokens, in a model without a limit of its own


class TextEncoder(HuggingFaceModel):
    """It is scored against its original. A decoder is asked to repeat the passage."""

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.reads_text(network)

    def read_data(self, data: Data, **reading: Any) -> Corpus:
        return find_corpus(None, data=data, **reading)

    def batches(
        self, data: Corpus, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[dict[str, Tensor]]:
        """Passages from all over the split, one to a batch."""
        length = self.positions or _LONGEST_PASSAGE
        span, total = length * _CHARACTERS_PER_TOKEN, tokens * _CHARACTERS_PER_TOKEN
        batches = []
        for passage in windows.spread(data.span(split), span, total):
            batch = self.tokenizer(
                data.text(passage), truncation=True, max_length=length, return_tensors="pt"
            )
            if batch["input_ids"].numel():
                self._require_known(int(batch["input_ids"].max()))
                batches.append(text_models.with_decoder_inputs(self.network, dict(batch)))
        if not batches:
            raise InputError(f"{data.name} is too short; use a longer text.")
        return batches
