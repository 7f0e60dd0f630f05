"""What language models share: their data is a corpus, and they can write their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from pympo.data.corpora import Data, find_corpus
from pympo.data.corpus import Corpus
from pympo.data.scoring import Score, tokens_per_pass
from pympo.data.windows import random_windows
from pympo.errors import InputError, option
from pympo.system.devices import Workers
from pympo.system.modes import without_dropout
from pympo.system.products import fast_products
from pympo.tasks import streams
from pympo.tasks.base import (
    Scores,
    Task,
)
from pympo.training.batches import Batch, in_passes
from pympo.training.objectives import NextToken

Write = Callable[[str], None]
_RUINOUS_RISE = 1.0  # of the loss, in nats
_FINETUNING_WINDOWS, _FINETUNING_CONTEXT = 4, 256


class LanguageModel(Task, ABC):
    can_finetune = True
    context: int
    """The length of the windows that it is scored in."""
    _held_out_text: Tensor | None = None

    @abstractmethod
    def tokens(self, corpus: Corpus, split: str, limit: int | None = None) -> Tensor:
        """The ids of a split, or its first `limit`, shaped (length,)."""

    @abstractmethod
    def score_tokens(self, tokens: Tensor) -> Score:
        """The score on a text of ids, in disjoint windows of `context`."""

    @abstractmethod
    def stream(
        self, prompt: str, count: int, write: Write, *, chat: bool = False, **settings: Any
    ) -> None:
        """Write the prompt and `count` tokens more, drawn by `temperature`, `top_k` and `seed`.

        With `chat`, the prompt is a user's message, and only the answer is written.
        """

    @abstractmethod
    def _sample(self, tokens: int, seed: int, length: int) -> Tensor: ...

    def sample(self, tokens: int, seed: int, length: int | None = None) -> Tensor:
        """Windows (count, length) of text that the model writes, with about `tokens` in all."""
        with without_dropout(self.network), fast_products():
            return self._sample(tokens, seed, length or self.window_length)

    def read_data(self, data: Data, **reading: Any) -> Corpus:
        return find_corpus(self.corpus, data=data, **reading)

    def can_score(self, data: Corpus) -> bool:
        return True

    def score(self, data: Corpus, split: str | None = None, limit: int | None = None) -> Score:
        return self.score_tokens(self.tokens(data, split or self.default_split, limit))

    def calibration_batches(
        self, data: Corpus | None, tokens: int | None = None
    ) -> list[Batch] | None:
        if data is None and self.can_sample:
            return streams.in_steps([self.sample(tokens or self.default_calibration_tokens, 0)])
        return super().calibration_batches(data, tokens)

    def healing_batches(
        self, data: Corpus | None, steps: int, workers: Workers
    ) -> streams.BatchStream:
        if data is None and self.can_sample:
            return streams.sampled_stream(self.sample, self.window_length, workers)
        return super().healing_batches(data, steps, workers)

    def held_out_batches(self, data: Corpus | None) -> list[Batch]:
        if data is not None:
            return super().held_out_batches(data)
        return [self.sample(streams.TOKENS_PER_STEP, 1, min(64, self.context))]

    def finetuning_plan(
        self, data: Corpus, batch_size: int | None, context: int | None, seed: int, workers: Workers
    ) -> streams.FinetuningPlan:
        """Windows from random places. A text that is shorter than one is taken whole."""
        rows, length = (
            batch_size or _FINETUNING_WINDOWS,
            self._checked_context(context, _FINETUNING_CONTEXT),
        )
        text = self.tokens(data, "train")
        if (length := min(length, len(text) - 1)) < 1:
            raise InputError(f"{data.name} is too short; use a longer text.")

        def stream(start: int) -> Iterator[list[Batch]]:
            for step in count(start + 1):
                drawn = random_windows(text, rows, length, (seed, step))
                windows = torch.stack([self._with_bos(row)[: length + 1] for row in drawn])
                yield self._in_passes(windows[:, :-1], windows[:, 1:], workers)

        request = {"data": data.sha256, "batch_size": rows, "context": length}
        return streams.FinetuningPlan(stream, NextToken(), request)

    def held_out_score(self, network: nn.Module, data: Corpus | None) -> Scores:
        """On the validation split, or without data on text that the original wrote."""
        if data is not None or not self.can_sample:
            return super().held_out_score(network, data)
        if self._held_out_text is None:
            self._held_out_text = self.sample(1_024, 1, min(64, self.context))
        return vars(self.holding(network)._score_sampled(self._held_out_text))

    def ruin(self, before: Scores, after: Scores) -> str | None:
        if after["loss"] <= before["loss"] + _RUINOUS_RISE:
            return None
        return f"The loss rose from {before['loss']:.2f} to {after['loss']:.2f}"

    def _checked_context(self, context: int | None, default: int) -> int:
        """The `context` that was asked for, or as much of the default as the model takes."""
        if context and self.positions and context > self.positions:
            raise InputError(
                f"The model has {self.positions} positions; lower {option('context')}."
            )
        return context or min(default, self.positions or default)

    def _in_passes(self, inputs: Tensor, targets: Tensor, workers: Workers) -> list[Batch]:
        at_once = tokens_per_pass(self.device, getattr(self.network.config, "vocab_size", 1))
        return in_passes((inputs, targets), at_once // inputs.shape[1], workers.count)

    def _with_bos(self, ids: Tensor) -> Tensor:
        """Put the BOS token before a sequence (T,), if the model needs one."""
        return ids

    def _score_sampled(self, windows: Tensor) -> Score:
        return self.score_tokens(windows.flatten())
