"""The two kinds of MODEL, PicoGPT and Hugging Face, as the commands see them."""

from collections.abc import Callable
from dataclasses import asdict
from math import isfinite
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.files import huggingface
from pympo.files.models import read_model, write_model
from pympo.files.native import StoredModel
from pympo.gpt.sampling import require_sampling_settings, sample
from pympo.text.corpus import Corpus
from pympo.text.decoding import normalise
from pympo.text.scoring import Score, evaluate, tokens_per_pass
from pympo.text.windows import split

Write = Callable[[str], None]
_LONGEST_WINDOW = 512  # tokens; the logits of a large model's whole context take gigabytes


class CharacterModel:
    def __init__(self, path: Path, device: torch.device) -> None:
        stored = read_model(path)
        self.network, self.corpus, self._step = stored.model.to(device), stored.corpus, stored.step
        self.context = self.network.config.context
        self.tokens_per_pass = tokens_per_pass(device)

    def tokens(self, corpus: Corpus, part: str) -> Tensor:
        return _part(corpus.tokens(self.network.alphabet), part)

    def score(self, tokens: Tensor) -> Score:
        return evaluate(self.network, tokens, self.context)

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
        return {
            "alphabet": self.network.alphabet.characters,
            "config": asdict(self.network.config),
            "corpus": self.corpus and asdict(self.corpus),
            "step": self._step,
        }

    def save(self, path: Path) -> None:
        write_model(path, StoredModel(self.network, self.corpus))


class HuggingFaceModel:
    corpus = None

    def __init__(self, path: Path, device: torch.device) -> None:
        huggingface.silence_transformers(path)
        self.network = huggingface.read_huggingface(path).to(device)
        self._tokenizer = huggingface.read_tokenizer(path)
        self._config = self.network.config.get_text_config()
        self._positions = getattr(self._config, "max_position_embeddings", None) or 2**31
        self.context = self.tokens_per_pass = min(self._positions, _LONGEST_WINDOW)

    def tokens(self, corpus: Corpus, part: str) -> Tensor:
        """The text is split by characters, as for a PicoGPT, and then tokenised."""
        characters = _part(corpus.tokens(corpus.alphabet), part)
        texts = (corpus.alphabet.decode(piece.tolist()) for piece in characters.split(2**20))
        encoded = (self._tokenizer(text, add_special_tokens=False)["input_ids"] for text in texts)
        return torch.cat([torch.tensor(ids, dtype=torch.int32) for ids in encoded])

    def score(self, tokens: Tensor) -> Score:
        score = evaluate(self.network, tokens, self.context, self.tokens_per_pass)
        if not isfinite(score.loss):
            raise InputError("The model's loss is not finite; check its weights and its dtype.")
        return score

    def stream(
        self, prompt: str, count: int, write: Write, temperature: float, top_k: int, seed: int
    ) -> None:
        ids = self._tokenizer(prompt, return_tensors="pt")["input_ids"].to(self.network.device)
        require_sampling_settings(ids.numel(), count, temperature, top_k)
        if ids.numel() + count > self._positions:
            raise InputError(
                f"The model has {self._positions} positions; shorten --prompt or lower --tokens."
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
                streamer=_Streamer(self._tokenizer, write),
                **(drawing if temperature > 0 else {}),
            )

    def describe(self) -> dict[str, Any]:
        sizes = ("vocab_size", "hidden_size", "num_hidden_layers", "max_position_embeddings")
        config = {name: getattr(self._config, name, None) for name in ("model_type", *sizes)}
        return {"alphabet": None, "config": config, "corpus": None, "step": None}

    def save(self, path: Path) -> None:
        huggingface.write_huggingface(path, self.network, self._tokenizer)


def open_language_model(path: Path, device: torch.device) -> CharacterModel | HuggingFaceModel:
    return (HuggingFaceModel if huggingface.is_huggingface(path) else CharacterModel)(path, device)


def _part(tokens: Tensor, part: str) -> Tensor:
    train, val = split(tokens)
    return {"val": val, "train": train, "all": tokens}[part]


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
