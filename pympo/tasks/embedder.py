"""Sentence embedders, whose data are lines of text, and whose output is a vector for each."""

import textwrap
from typing import Any

import torch
from torch import Tensor, nn

from pympo.data.corpora import read_texts
from pympo.data.labelled import LabelledTexts
from pympo.errors import InputError, option
from pympo.hf import sentence_transformers, text_models
from pympo.hf.huggingface import origin_of
from pympo.system.progress import remark
from pympo.tasks.base import Scores
from pympo.tasks.rows import Encoded, RowTask

_NEIGHBOURS = 10
_RUINOUS_RECALL = 0.5
_CHARACTERS_PER_TOKEN = 8  # more than any usual text has


class SentenceEmbedder(RowTask):
    """A model whose folder has the modules of sentence-transformers, or a live one of those."""

    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        if (transformer := sentence_transformers.live_transformer(network)) is not None:
            super().__init__(transformer, network.tokenizer if tokenizer is None else tokenizer)
            self.network, self.pooling = network, None
            self.settings = sentence_transformers.live_settings(network)
        else:
            super().__init__(network, tokenizer)
            assert self._origin is not None
            self.pooling = sentence_transformers.read_pooling(self._origin)
            self.settings = sentence_transformers.read_settings(self._origin)

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        if sentence_transformers.live_transformer(network) is not None:
            return True
        if not text_models.reads_text(network):
            return False
        try:
            return sentence_transformers.read_pooling(origin_of(network)) is not None
        except InputError as error:
            remark(f"{error} Here it is taken for a plain encoder, with a vector for each token.")
            return False

    @property
    def window_length(self) -> int:
        return self._longest(self.settings.max_length or (None if self.positions else 512))

    def wrap(self, network: nn.Module) -> nn.Module:
        return sentence_transformers.SentenceVectors(network, self.pooling)

    def read_data(self, data: Any, **reading: Any) -> LabelledTexts:
        """The distinct lines of any corpus. One far beyond the model's length becomes several."""
        if isinstance(data, LabelledTexts):
            return data
        if data is None:
            raise InputError(f"An embedder needs a file with one text a line as {option('data')}.")
        name, lines = read_texts(data, **reading)
        width = self.window_length * _CHARACTERS_PER_TOKEN
        parts = (textwrap.wrap(line, width) if len(line) > width else [line] for line in lines)
        return LabelledTexts(name, list(dict.fromkeys((t,) for part in parts for t in part)), None)

    def ruin(self, before: Scores, after: Scores) -> str | None:
        if (recall := after.get("neighbour_recall", 1)) < _RUINOUS_RECALL:
            return f"Only {recall:.0%} of the nearest neighbours are still found"
        return super().ruin(before, after)

    def _similarity(self, found: Tensor, expected: Tensor) -> Scores:
        """The recall comes first, since some models give even unrelated texts a high cosine."""
        scores = {"neighbour_recall": neighbour_recall(found, expected)} if len(found) > 2 else {}
        return scores | {"cosine": float((found * expected).sum(1).mean()), "tokens": len(found)}

    def _longest(self, length: int | None) -> int:
        if not self.settings.max_length:
            return super()._longest(length)
        return min(n for n in (length, self.positions, self.settings.max_length) if n)

    def _tokenised(self, texts: tuple[str, ...], longest: int) -> Encoded:
        text = self.settings.prompt + texts[0]
        return super()._tokenised((text.lower() if self.settings.lower_case else text,), longest)

    @property
    def _padding_id(self) -> int:
        return super()._padding_id or 0  # any id will do, because pooling uses the mask


def neighbour_recall(found: Tensor, expected: Tensor) -> float:
    """The share of each row's k nearest other rows in `expected` that are so in `found` too.

    Both are unit vectors (n, E). k is 10, or a tenth of the rows if they are fewer than 100.
    """
    k, shared = max(1, min(_NEIGHBOURS, len(found) // 10)), 0
    for rows in torch.arange(len(found)).split(1_024):
        ours, theirs = (
            (vectors[rows] @ vectors.T).scatter_(1, rows[:, None], -torch.inf).topk(k).indices
            for vectors in (found, expected)
        )
        shared += int((ours[:, :, None] == theirs[:, None, :]).sum())
    return shared / (k * len(found))
