"""Language models, PicoGPT's and transformers', whose data is a corpus."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.files.models import write_model
from pympo.files.native import StoredModel
from pympo.gpt.sampling import require_sampling_settings, sample
from pympo.integrations.huggingface import quietly
from pympo.system.progress import track
from pympo.tasks.base import (
    HuggingFaceModel,
    Task,
    require_finite,
    require_split,
)
from pympo.tasks.corpora import Data, find_corpus
from pympo.text import windows
from pympo.text.corpus import Corpus
from pympo.text.decoding import normalise
from pympo.text.scoring import Score, evaluate, score_windows, tokens_per_pass

Write = Callable[[str], None]
_LONGEST_WINDOW = 512  # tokens; the logits of a large model's whole context take gigabytes


def is_causal(network: Any) -> bool:
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING

    config = network.config
    if getattr(config, "is_encoder_decoder", False) or network.main_input_name != "input_ids":
        return False
    return network.can_generate() and type(config) in MODEL_FOR_CAUSAL_LM_MAPPING


class LanguageModel(Task, ABC):
    context: int
    """The length of the windows that it is scored in."""

    @property
    def tokens_per_pass(self) -> int:
        return tokens_per_pass(self.device, self.network.config.vocab_size)

    @abstractmethod
    def tokens(self, corpus: Corpus, split: str) -> Tensor:
        """The ids of a split, shaped (length,)."""

    @abstractmethod
    def stream(self, prompt: str, count: int, write: Write, **settings: Any) -> None:
        """Write the prompt and `count` tokens more, drawn by `temperature`, `top_k` and `seed`."""

    def read_data(self, data: Data, **reading: Any) -> Corpus:
        return find_corpus(self.corpus, data=data, **reading)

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


class CharacterModel(LanguageModel):
    is_folder = False

    def __init__(self, stored: StoredModel) -> None:
        super().__init__(stored.model)
        self.stored, self.corpus = stored, stored.corpus
        self.positions = self.context = stored.model.config.context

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

    @property
    def tokens_per_pass(self) -> int:
        return self.context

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
            torch.manual_seed(seed)
            drawing = {"temperature": temperature, "top_k": top_k, "top_p": 1.0}
            self.network.generate(
                ids,
                attention_mask=torch.ones_like(ids),
                max_new_tokens=count,
                num_beams=1,
                do_sample=temperature > 0,
                streamer=_Streamer(self.tokenizer, write),
                **(drawing if temperature > 0 else {}),
            )


def _part(tokens: Tensor, split: str) -> Tensor:
    require_split(split)
    train, val = windows.split(tokens)
    return {"val": val, "train": train, "all": tokens}[split]


class _Streamer:
    """Writes what each token adds to the text, holding back the first bytes of a character."""

    def __init__(self, tokenizer: Any, write: Write) -> None:
        self._tokenizer, self._write = tokenizer, write
        self._ids: list[int] = []
        self._written: int | None = None

    def put(self, ids: Tensor) -> None:
        self._ids += ids.flatten().tolist()
        text = self._tokenizer.decode(self._ids, skip_special_tokens=True).rstrip("\ufffd")
        if self._written is not None:  # the first ids are the prompt
            self._write(text[self._written :])
        self._written = max(self._written or 0, len(text))

    def end(self) -> None:
        pass
