"""Language models, PicoGPT's and transformers', whose data is a corpus."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.files.models import write_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.gpt.sampling import require_sampling_settings, sample
from pympo.integrations import generation, text_models
from pympo.integrations.huggingface import quietly
from pympo.runs.loop import CorpusWindows, require_trainable
from pympo.system.devices import Workers
from pympo.system.modes import without_dropout
from pympo.system.products import fast_products
from pympo.system.progress import track, warn
from pympo.tasks import streams
from pympo.tasks.base import (
    HuggingFaceModel,
    Scores,
    Task,
    require_finite,
    require_split,
)
from pympo.tasks.corpora import Data, find_corpus
from pympo.text import windows
from pympo.text.corpus import Corpus
from pympo.text.decoding import normalise
from pympo.text.scoring import Score, evaluate, score_windows, tokens_per_pass
from pympo.training.batches import Batch
from pympo.training.recipes import RECIPES

Write = Callable[[str], None]
_LONGEST_WINDOW = 512  # tokens; the logits of a large model's whole context take gigabytes
_RUINOUS_RISE = 1.0  # of the loss, in nats


class LanguageModel(Task, ABC):
    context: int
    """The length of the windows that it is scored in."""
    _held_out_text: Tensor | None = None

    @property
    def tokens_per_pass(self) -> int:
        return tokens_per_pass(self.device, self.network.config.vocab_size)

    @abstractmethod
    def tokens(self, corpus: Corpus, split: str) -> Tensor:
        """The ids of a split, shaped (length,)."""

    @abstractmethod
    def stream(self, prompt: str, count: int, write: Write, **settings: Any) -> None:
        """Write the prompt and `count` tokens more, drawn by `temperature`, `top_k` and `seed`."""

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
        return self.score_tokens(self.tokens(data, split or self.default_split)[:limit])

    def score_tokens(self, tokens: Tensor) -> Score:
        return evaluate(self.network, tokens, self.context, self.tokens_per_pass)

    def batches(
        self, data: Corpus, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[Tensor]:
        """Disjoint windows of ids (B, T), by default as long as those that it is scored in."""
        text = self.tokens(data, split)
        if not len(text):
            raise InputError(f"{data.record.name} is too short; use a longer text.")
        length = min(length or self.context, self.positions or len(text))
        return windows.spread_batches(text, length, tokens, self.tokens_per_pass)

    def calibration_batches(
        self, data: Corpus | None, tokens: int | None = None
    ) -> list[Batch] | None:
        if data is None and self.can_sample:
            return streams.in_steps([self.sample(tokens or self.default_calibration_tokens, 0)])
        batches = super().calibration_batches(data, tokens)
        if batches and (filled := batches[0].shape[1]) < self.window_length:
            warn(
                f"The text fills only {filled:,} of the model's {self.window_length:,} positions, "
                "and the result may fail beyond them; use a longer text."
            )
        return batches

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

    def held_out_score(self, network: nn.Module, data: Corpus | None) -> Scores:
        """On the validation split, or without data on text that the original wrote."""
        if data is not None or not self.can_sample:
            return super().held_out_score(network, data)
        if self._held_out_text is None:
            self._held_out_text = self.sample(1_024, 1, min(64, self.context)).flatten()
        return vars(self.holding(network).score_tokens(self._held_out_text))

    def ruin(self, before: Scores, after: Scores) -> str | None:
        if after["loss"] <= before["loss"] + _RUINOUS_RISE:
            return None
        return f"The loss rose from {before['loss']:.2f} to {after['loss']:.2f}"


class CharacterModel(LanguageModel):
    """A PicoGPT."""

    is_folder = False
    default_calibration_tokens = 2**15
    held_out_tokens = 2**17  # all of Tiny Shakespeare's validation split

    def __init__(
        self, network: Any, tokenizer: Any = None, *, stored: StoredModel | None = None
    ) -> None:
        super().__init__(network)
        self.stored = stored or StoredModel(network, network.corpus)
        self.corpus = self.stored.corpus
        self.positions = self.context = network.config.context

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return isinstance(network, PicoGPT)

    @property
    def can_sample(self) -> bool:
        return True

    def default_healing_steps(self, data: Corpus | None) -> int:
        return super().default_healing_steps(data) if data is None else 2_000

    def training_plan(
        self, data: Corpus | None, steps: int, workers: Workers
    ) -> streams.HealingPlan | None:
        """The steps of `pympo train --from STUDENT --teacher TEACHER`, on the same windows."""
        if data is None:
            return None
        recipe, tokens = RECIPES["tuned"].adjusted(steps=steps), self.tokens(data, "all")
        require_trainable(tokens, self.context, recipe, workers.count)
        text = CorpusWindows(self.network, tokens, recipe, workers, seed=0)
        return streams.HealingPlan(
            lambda done: map(text.for_step, range(done + 1, steps + 1)),
            text.in_passes(text.probe),
            recipe=recipe,
            bond_batches=text.for_bonds,
        )

    def result(self, network: nn.Module, data: Corpus | None, *, healed: bool) -> Self:
        task = self.holding(network)
        if data is not None and (healed or self.corpus is None):
            task.corpus = data.record
        return task

    def _sample(self, tokens: int, seed: int, length: int) -> Tensor:
        opening = [max(0, self.network.alphabet.characters.find("\n"))]
        seeds = range(seed * 2**16, seed * 2**16 + max(1, tokens // length))
        return torch.tensor([list(sample(self.network, opening, length, seed=s)) for s in seeds])

    def tokens(self, corpus: Corpus, split: str) -> Tensor:
        return _part(corpus.tokens(self.network.alphabet), split)

    def stream(self, prompt: str, count: int, write: Write, **settings: Any) -> None:
        alphabet = self.network.alphabet
        if not set(prompt) <= set(alphabet.characters):
            prompt = normalise(prompt)
        alphabet.require(prompt, "The prompt")
        continuation = sample(self.network, alphabet.encode(prompt), count, **settings)
        write(prompt)
        for token in continuation:
            write(alphabet.characters[token])

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "alphabet": self.network.alphabet.characters,
            "config": asdict(self.network.config),
            "corpus": self.corpus and asdict(self.corpus),
            "step": self.stored.step,
        }

    def save(self, path: str | os.PathLike[str], bits: int | None = None) -> None:
        write_model(Path(path), StoredModel(self.network, self.corpus), bits)


class CausalModel(LanguageModel, HuggingFaceModel):
    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network, tokenizer)
        self.context = min(self.positions or _LONGEST_WINDOW, _LONGEST_WINDOW)

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.is_causal(network)

    @property
    def can_sample(self) -> bool:
        return generation.cache_keyword(self.network) is not None

    @property
    def tokens_per_pass(self) -> int:
        return self.context

    def _sample(self, tokens: int, seed: int, length: int) -> Tensor:
        with quietly():
            return generation.sample_windows(self.network, tokens, length, seed)

    def tokens(self, corpus: Corpus, split: str) -> Tensor:
        """The text is split by characters, as for a PicoGPT, and then tokenised."""
        characters = _part(corpus.tokens(corpus.alphabet), split)
        texts = (corpus.alphabet.decode(piece.tolist()) for piece in characters.split(2**20))
        encoded = (self.tokenizer(text, add_special_tokens=False, verbose=False) for text in texts)
        ids = torch.cat([torch.tensor(each["input_ids"], dtype=torch.int32) for each in encoded])
        self._require_known(int(ids.max()) if len(ids) else 0)
        return ids

    def score_tokens(self, tokens: Tensor) -> Score:
        if len(tokens) < 2:
            return super().score_tokens(tokens)  # which refuses them
        groups = windows.disjoint_windows(tokens, self.context)
        singly = [window for group in groups for window in group.split(1)]
        with quietly():
            scores = [score_windows(self.network, [window]) for window in track(singly, "Scoring")]
        total = sum(score.tokens for score in scores)
        loss = sum(score.loss * score.tokens for score in scores)
        correct = sum(round(score.accuracy * score.tokens) for score in scores)
        return require_finite(Score(loss / total, correct / total, total))

    def stream(self, prompt: str, count: int, write: Write, **settings: Any) -> None:
        with quietly():
            self._stream(prompt, count, write, **settings)

    def _stream(
        self, prompt: str, count: int, write: Write, temperature: float, top_k: int, seed: int
    ) -> None:
        ids = self.tokenizer(prompt, return_tensors="pt")["input_ids"].to(self.device)
        require_sampling_settings(ids.numel(), count, temperature, top_k)
        if self.positions and ids.numel() + count > self.positions:
            raise InputError(
                f"The model has {self.positions} positions; "
                f"shorten {option('prompt')} or lower {option('tokens')}."
            )
        write(prompt)
        if count:
            generation.stream(
                self.network, self.tokenizer, ids, count, write, temperature, top_k, seed
            )


def _part(tokens: Tensor, split: str) -> Tensor:
    require_split(split)
    train, val = windows.split(tokens)
    return {"val": val, "train": train, "all": tokens}[split]
