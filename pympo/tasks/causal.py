"""Causal language models of transformers."""

from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError, PympoError, option
from pympo.gpt.sampling import require_sampling_settings
from pympo.integrations import generation, text_models
from pympo.integrations.huggingface import quietly
from pympo.system.progress import track
from pympo.tasks.base import (
    HuggingFaceModel,
    require_finite,
)
from pympo.tasks.language import LanguageModel, Write
from pympo.text import windows
from pympo.text.corpus import Corpus
from pympo.text.scoring import Score, score_windows

_LONGEST_WINDOW = 512  # tokens; the logits of a large model's whole context take gigabytes
_PIECE = 2**20  # characters that are tokenised at once
_CHARACTERS_PER_TOKEN = 6  # a first guess, which is doubled where it is too low
_SPARE_TOKENS = 16


class CausalModel(LanguageModel, HuggingFaceModel):
    """If its tokenizer starts every text with BOS, so does every window that the model is given.

    Models such as Llama and Gemma rest their attention on that token, and fail without it.
    """

    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network, tokenizer)
        self.context = min(self.positions or _LONGEST_WINDOW, _LONGEST_WINDOW)

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.is_causal(network)

    @property
    def can_sample(self) -> bool:
        return generation.cache_keyword(self.network) is not None

    @cached_property
    def bos(self) -> int | None:
        """The id that the tokenizer puts before every text. Sampling may have no tokenizer."""
        try:
            token = text_models.opening_token(self.tokenizer)
        except PympoError:
            return None
        self._require_known(token or 0)
        return token

    def tokens(self, corpus: Corpus, split: str, limit: int | None = None) -> Tensor:
        """The text is split by characters, as for a PicoGPT, and then tokenised, without BOS."""
        span = corpus.span(split)
        if limit is not None or not span:
            return self._first_tokens(corpus, span, limit or 0)
        pieces = (span[start : start + _PIECE] for start in range(0, len(span), _PIECE))
        return torch.cat([self._tokenised(corpus.text(piece)) for piece in pieces])

    def score_tokens(self, tokens: Tensor) -> Score:
        """After BOS every token is predicted, and without it every one but the first."""
        if len(tokens) < 2:
            raise InputError("The text to evaluate is too short; use one with at least two tokens.")
        if self.bos is not None:
            return self._score_singly([self._opened(part) for part in tokens.split(self.context)])
        groups = windows.disjoint_windows(tokens, self.context)
        return self._score_singly([window for group in groups for window in group])

    def batches(
        self, data: Corpus, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[Tensor]:
        """Disjoint windows of ids (B, T), by default as long as those that it is scored in.

        Of a text far longer than `tokens`, only the windows themselves are tokenised.
        """
        length = min(length or self.context, self.positions or tokens, tokens)
        count, own = tokens // length, max(1, length - (self.bos is not None))
        span, rows = data.span(split), []
        if len(span) > max(_PIECE, 2 * _CHARACTERS_PER_TOKEN * tokens):
            parts = windows.spread(span, len(span) // count, len(span))[:count]
            rows = [ids for part in parts if len(ids := self._first_tokens(data, part, own)) == own]
        if not rows:
            text = self.tokens(data, split)
            rows = [
                text[w.start : w.stop] for w in windows.spread(range(len(text)), own, count * own)
            ]
        if not rows:
            raise InputError(f"{data.name} is too short; use a longer text.")
        stacked = torch.stack([self._opened(row) for row in rows]).long()
        return list(stacked.split(max(1, self.context // stacked.shape[1])))

    def stream(
        self, prompt: str, count: int, write: Write, *, chat: bool = False, **settings: Any
    ) -> None:
        with quietly():
            ids = text_models.encode_prompt(self.tokenizer, prompt, chat).to(self.device)
            require_sampling_settings(
                ids.numel(), count, settings["temperature"], settings["top_k"]
            )
            self._require_known(int(ids.max()))
            if self.positions and ids.numel() + count > self.positions:
                raise InputError(
                    f"The model has {self.positions} positions; "
                    f"shorten {option('prompt')} or lower {option('tokens')}."
                )
            echo = "" if chat else prompt
            if count:
                generation.stream(self.network, self.tokenizer, ids, count, write, echo, **settings)
            else:
                write(echo)

    def _sample(self, tokens: int, seed: int, length: int) -> Tensor:
        with quietly():
            return generation.sample_windows(self.network, tokens, length, seed, self.bos)

    def _score_sampled(self, windows: Tensor) -> Score:
        """Joined, the windows would make the model predict their BOS."""
        if self.bos is None:
            return super()._score_sampled(windows)
        return self._score_singly(list(windows))

    def _score_singly(self, rows: list[Tensor]) -> Score:
        with quietly():
            scores = [score_windows(self.network, [row[None]]) for row in track(rows, "Scoring")]
        total = sum(score.tokens for score in scores)
        loss = sum(score.loss * score.tokens for score in scores)
        correct = sum(round(score.accuracy * score.tokens) for score in scores)
        return require_finite(Score(loss / total, correct / total, total))

    def _opened(self, ids: Tensor) -> Tensor:
        return ids if self.bos is None else F.pad(ids, (1, 0), value=self.bos)

    def _first_tokens(self, corpus: Corpus, span: range, count: int) -> Tensor:
        """With text to spare after them, so that the cut does not change the last of them."""
        characters = _CHARACTERS_PER_TOKEN * (count + _SPARE_TOKENS)
        while True:
            ids = self._tokenised(corpus.text(span[:characters]))
            if len(ids) >= count + _SPARE_TOKENS or characters >= len(span):
                return ids[:count]
            characters *= 2

    def _tokenised(self, text: str) -> Tensor:
        ids = self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
        self._require_known(max(ids, default=0))
        return torch.tensor(ids, dtype=torch.int32)
