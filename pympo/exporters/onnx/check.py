"""Comparing an ONNX file with its model, on English prose as short and as long as users give it."""

from collections.abc import Iterable
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from pympo.data.corpus import read_corpus
from pympo.data.sources import PYTHON_DOCS
from pympo.errors import InputError
from pympo.exporters.onnx.activations import Run
from pympo.exporters.onnx.signatures import (
    Decoder,
    EncoderDecoder,
    Signature,
    Tensors,
    transformer_in,
)
from pympo.picogpt.model import PicoGPT

LONGEST = 1_024
"""The most tokens in a text of the check."""
_EXACT, ROUNDED = 1e-4, 0.06
"""The largest error with exact products, and with rounded activations.

Float32 alone gives up to 1e-5. Between unit vectors, 0.06 is a cosine of 0.998.
"""
_BEFORE_POOLING = 0.12  # for tokens that are then pooled, which averages their noise out
_SAME_TOKENS = 0.93  # is enough for an encoder-decoder, whose unlikely tokens' logits do not matter
_SHORT_TEXTS, _SHORT_PROMPTS = range(8, 56), range(12, 36, 3)  # their lengths in tokens
_CHARACTERS_PER_TOKEN = 12  # more than any tokenizer has, so that each passage is long enough
_SILENCE = -0.6  # a usual floor of Whisper's log-mel features
_RANDOM_SHARE = 0.05  # of the tokens, to reach the rare rows of a table
_OTHER_BATCHES = (32, 4), (16, 16), (4, 64), (1, 512)  # their rows and lengths


class Check:
    """Two batches, one of short padded texts and one of a long text, with the model's outputs."""

    def __init__(self, signature: Signature, tokenizer: Any, max_length: int | None) -> None:
        self._signature = signature
        self.longest = min(n for n in (max_length, signature.positions, LONGEST) if n)
        self.findings: dict[str, float] = {}
        """The `longest` text, and for the last files that were checked:

        - `error`, that of the worst output;
        - `token_error`, that of the outputs before pooling, which `error` then leaves out;
        - `same_tokens`, the share of an encoder-decoder's generated tokens that they choose too.
        """
        if shape := isinstance(signature, EncoderDecoder) and signature.encoder.spectrogram:
            self._batches = [_spectrograms(shape, [0.1, 0.3]), _spectrograms(shape, [1])]
        else:
            generates = isinstance(signature, Decoder | EncoderDecoder)
            short = enumerate(_SHORT_PROMPTS if generates else _SHORT_TEXTS)
            lengths = [min(length, self.longest - k % 2) or 1 for k, length in short]
            self._texts = _Texts(signature, tokenizer)
            self._batches = list(map(self._texts.batch, (lengths, [self.longest])))
            self.findings["longest"] = self.longest
        self._expected = [signature.expected(batch) for batch in self._batches]
        if not all(y.isfinite().all() for outputs in self._expected for y in outputs.values()):
            raise InputError("its own outputs are not finite")

    def other_runs(self) -> list[Run]:
        """Of the model, on texts that the check does not use, and on half random ones."""
        batches = (
            self._texts.batch([min(length, self.longest)] * rows, random_share)
            for rows, length in _OTHER_BATCHES
            for random_share in (0, 0.5)
        )
        return [partial(self._signature.expected, batch) for batch in batches]

    def passes(self, folder: Path, is_rounded: bool) -> bool:
        """Whether the files there are near enough to the model. It updates `findings`."""
        sessions = [open_session(folder / file) for file in self._signature.graphs()]
        observed = [self._signature.observed(sessions, batch) for batch in self._batches]
        errors, found = self._errors(observed, is_rounded), self.findings
        if is_rounded and "token_embeddings" in errors and len(errors) > 2:
            found["token_error"] = _worst(
                map(errors.pop, ("last_hidden_state", "token_embeddings"))
            )
        found["error"] = _worst(errors.values())
        if isinstance(self._signature, EncoderDecoder):
            ours, theirs = (
                torch.cat([outputs["logits"].argmax(1) for outputs in each])
                for each in (observed, self._expected)
            )
            found["same_tokens"] = int((ours == theirs).sum()) / len(ours)
        if not is_rounded:
            return found["error"] <= _EXACT
        is_near = found["error"] <= ROUNDED and found.get("token_error", 0) <= _BEFORE_POOLING
        return is_near or found.get("same_tokens", 0) >= _SAME_TOKENS

    def _errors(self, observed: list[Tensors], is_rounded: bool) -> dict[str, float]:
        """For each output, the larger rms(file's − model's) / rms(model's) of the two batches.

        The divisor is taken over both batches. Where the model predicts one number, its mean may
        dwarf what tells texts apart, so the error of rounding is divided by its spread instead.
        """
        errors = {}
        for name in observed[0]:
            expected = [outputs[name] for outputs in self._expected]
            every = torch.cat(expected)
            if is_rounded and every.shape[1:] == (1,):
                every = every - every.mean()
            pairs = zip(observed, expected, strict=True)
            difference = _worst(_rms(outputs[name] - y) for outputs, y in pairs)
            errors[name] = difference / max(_rms(every), 1e-9)
        return errors


def open_session(file: Path) -> Any:
    """On the CPU, with as many threads as torch has."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # a failure is raised too
    return onnxruntime.InferenceSession(file, options, ["CPUExecutionProvider"])


class _Texts:
    """Passages of Python's documentation. Random tokens stand in for what the model cannot read."""

    def __init__(self, signature: Signature, tokenizer: Any) -> None:
        corpus = read_corpus(PYTHON_DOCS)
        self._text = " ".join(corpus.text(corpus.span("all")).split())
        self._signature, self._generator = signature, torch.Generator().manual_seed(0)
        self._tokenizer = deepcopy(tokenizer)  # a call changes its settings for truncation

    def batch(self, lengths: list[int], random_share: float = _RANDOM_SHARE) -> Tensors:
        """Padded on the left for generating, and otherwise as the tokenizer pads."""
        rows = [self._row(length, k, random_share) for k, length in enumerate(lengths)]
        side, padding = getattr(self._tokenizer, "padding_side", "right"), 0
        if isinstance(self._signature, Decoder):
            side = "left"
        else:
            config = transformer_in(self._signature.network).config.get_text_config()
            padding = max(getattr(config, "pad_token_id", None) or 0, 0)
        ids, types = zip(*rows, strict=True)
        return {
            "input_ids": pad_sequence(list(ids), True, padding, side),
            "attention_mask": pad_sequence([torch.ones_like(row) for row in ids], True, 0, side),
            "token_type_ids": pad_sequence(list(types), True, 0, side),
        }

    def _row(self, length: int, index: int, random_share: float) -> tuple[Tensor, Tensor]:
        """The ids and the token types of one text."""
        reader, *_ = self._signature.graphs().values()
        network, vocab_size = reader.network, reader.vocab_size
        ids, types = torch.full((length,), -1), (torch.arange(length) >= length // 2).long()
        is_kept = torch.rand(length, generator=self._generator) > random_share
        passage = self._passage(length)
        if isinstance(network, PicoGPT):
            known = network.alphabet.characters
            ids = torch.tensor([known.find(character) for character in passage[:length]])
        elif self._tokenizer is not None:
            # A third of an encoder's texts are single, a third follow a query that they answer,
            # and a third follow another.
            queries = [[], [passage], [self._passage(length)]][index % 3]
            queries = [] if isinstance(self._signature, Decoder | EncoderDecoder) else queries
            texts = [*(query[:length] for query in queries), passage]
            flags = {"return_token_type_ids": True, "return_special_tokens_mask": True}
            row = self._tokenizer(*texts, truncation=True, max_length=length, **flags)
            if len(row["input_ids"]) == length:
                ids, types = torch.tensor(row["input_ids"]), torch.tensor(row["token_type_ids"])
                is_kept &= ids != self._tokenizer.unk_token_id
                is_kept |= torch.tensor(row["special_tokens_mask"]).bool()
        random = torch.randint(vocab_size, (length,), generator=self._generator)
        return ids.where(is_kept & (ids >= 0) & (ids < vocab_size), random), types

    def _passage(self, tokens: int) -> str:
        """It starts with a sentence."""
        size = tokens * _CHARACTERS_PER_TOKEN
        place = int(torch.randint(len(self._text) - 2 * size, (), generator=self._generator))
        start = self._text.rfind(". ", 0, place) + 2
        return self._text[start : start + size]


def _spectrograms(shape: tuple[int, int], shares: list[float]) -> Tensors:
    """Noise that changes as fast as syllables do, in that share of the frames, and then silence."""
    (bins, frames), generator = shape, torch.Generator().manual_seed(0)
    coarse = torch.randn(len(shares), 1, bins // 5 + 1, frames // 10 + 1, generator=generator)
    noise = 0.5 * F.interpolate(coarse, shape, mode="bilinear")[:, 0]
    is_silent = torch.arange(frames) >= frames * torch.tensor(shares)[:, None, None]
    return {"input_features": noise.clamp(min=_SILENCE).masked_fill(is_silent, _SILENCE)}


def _rms(x: Tensor) -> float:
    return float(x.square().mean().sqrt())


def _worst(errors: Iterable[float]) -> float:
    """Unlike `max`, it never hides a NaN."""
    return float(np.max(list(errors)))
