"""Causal language models of transformers."""

import random
import sys
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby, islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from pympo import limits
from pympo.data import windows
from pympo.data.chats import Chat
from pympo.data.corpus import Corpus, CorpusRecord
from pympo.data.scoring import Score, score_windows
from pympo.errors import InputError, PympoError, option
from pympo.hf import generation, text_models
from pympo.hf.folder_files import readable_weights
from pympo.hf.huggingface import quietly
from pympo.nn.discovery import digest_of
from pympo.picogpt.batches import Text
from pympo.picogpt.sampling import require_sampling_settings
from pympo.store.container import read_header
from pympo.store.records import from_json, reading
from pympo.system.devices import Workers
from pympo.system.progress import remark, track
from pympo.tasks.base import HuggingFaceModel, require_finite
from pympo.tasks.language import LanguageModel, Write
from pympo.tasks.streams import FinetuningPlan, endless
from pympo.training.batches import Batch
from pympo.training.objectives import Loss, Model, NextToken

_LONGEST_WINDOW = 512  # tokens; the logits of a large model's whole context take gigabytes
_PIECE = 2**20  # characters that are tokenised at once
_CHARACTERS_PER_TOKEN = 6  # a first guess, which is doubled where it is too low
_SPARE_TOKENS = 16
_FINETUNING_RECORDS, _LONGEST_RECORD = 8, 1_024
_PADDING = -100  # the target that torch's cross-entropy ignores


class CausalModel(LanguageModel, HuggingFaceModel):
    """If its tokenizer starts every text with BOS, so does every window that the model is given.

    Models such as Llama and Gemma use that token as an attention sink, and fail without it.

    The rows of CSV and JSON files are separate records. Each ends with the model's end token, and a
    chat goes through the model's template. Records are fine-tuned on and scored one to a row, and
    are joined into full windows for calibration and healing.
    """

    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network, tokenizer)
        self.context = min(self.positions or _LONGEST_WINDOW, _LONGEST_WINDOW)
        for file in readable_weights(self._origin)[:1] if self._origin else ():
            with reading(file):
                if run := read_header(file).get("run"):  # what `pympo.train` notes
                    self.corpus = from_json(CorpusRecord, run["corpus"]).seen_from(file.parent)
                    self.context = min(int(run["context"]), self.positions or limits.CONTEXT)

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
        """Plain text is split by characters, as for a PicoGPT, and then tokenised, without BOS."""
        if _has_records(corpus):
            return torch.cat(self._records(corpus, split, limit))
        span = corpus.span(split)
        if limit is not None or not span:
            return self._first_tokens(corpus, span, limit or 0)
        pieces = (span[start : start + _PIECE] for start in range(0, len(span), _PIECE))
        return torch.cat([self._tokenised(corpus.text(piece)) for piece in pieces])

    def text(self, corpus: Corpus, context: int) -> Text:
        """Records are joined for training, and the validation split is cut as `score` cuts it."""
        has_records = _has_records(corpus)
        held_out = self._records(corpus, "val") if has_records else [self.tokens(corpus, "val")]
        scored = _by_length([row for ids in held_out for row in self._windows(ids, context)])
        splits = self.tokens(corpus, "train"), torch.cat(held_out)
        return Text(*splits, scored, context, self._config.vocab_size, "tokens", self.bos)

    def score(self, data: Corpus, split: str | None = None, limit: int | None = None) -> Score:
        if not _has_records(data):
            return super().score(data, split, limit)
        records = self._records(data, split or self.default_split, limit)
        return self._score_rows([w for ids in records for w in self._windows(ids, self.context)])

    def score_tokens(self, tokens: Tensor) -> Score:
        return self._score_rows(self._windows(tokens, self.context))

    def batches(
        self, data: Corpus, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[Tensor]:
        """Disjoint windows of ids (B, T), by default as long as those that it is scored in.

        Of a text far longer than `tokens`, only the windows themselves are tokenised.
        """
        length = min(length or self.context, self.positions or tokens, tokens)
        count, own = tokens // length, max(1, length - (self.bos is not None))
        span, rows = data.span(split), []
        is_plain = not _has_records(data)
        if is_plain and len(span) > max(_PIECE, 2 * _CHARACTERS_PER_TOKEN * tokens):
            parts = windows.spread(span, len(span) // count, len(span))[:count]
            rows = [ids for p in parts if len(ids := self._first_tokens(data, p, length)) == length]
        if not rows:
            text = self.tokens(data, split, None if is_plain else tokens)
            places = windows.spread(range(len(text)), own, count * own)
            rows = [text[place.start : place.start + length] for place in places]
        if not rows:
            raise InputError(f"{data.name} is too short; use a longer text.")
        return self._stacked([self._with_bos(row)[:length].long() for row in rows])

    def finetuning_plan(
        self, data: Corpus, batch_size: int | None, context: int | None, seed: int, workers: Workers
    ) -> FinetuningPlan:
        """Records are shuffled anew for each epoch, and one beyond `context` takes several rows."""
        if not _has_records(data):
            return super().finetuning_plan(data, batch_size, context, seed, workers)
        length, records = (
            self._checked_context(context, _LONGEST_RECORD),
            self._records(data, "train"),
        )
        if long := sum(len(ids) > length + 1 for ids in records):
            remark(f"Records that are learnt in parts of {length:,} tokens: {long:,}.")
        if not (rows := [window for ids in records for window in self._windows(ids, length)]):
            raise InputError(f"{data.name} is too short; use a longer text.")
        random.Random(seed).shuffle(rows)
        size = min(batch_size or _FINETUNING_RECORDS, len(rows))

        def stream(start: int) -> Iterator[list[Batch]]:
            order = islice(endless(rows), start * size, None)
            while step := [row.long() for row in islice(order, size)]:
                inputs = pad_sequence([row[:-1] for row in step], True)
                targets = pad_sequence([row[1:] for row in step], True, _PADDING)
                yield self._in_passes(inputs, targets, workers)

        request = {"data": digest_of([torch.cat(records)]), "batch_size": size, "context": length}
        return FinetuningPlan(stream, _PaddedNextToken(), request)

    def stream(
        self, prompt: str, count: int, write: Write, *, chat: bool = False, **settings: Any
    ) -> None:
        with quietly():
            ids = text_models.encode_prompt(self.tokenizer, prompt, chat).to(self.device)
            require_sampling_settings(
                ids.numel(), count, settings["temperature"], settings["top_k"]
            )
            self._require_known(int(ids.max()))
            if self.positions and count > (room := self.positions - ids.numel()):
                limit = f"The model has {self.positions} positions"
                if room < 1:
                    raise InputError(f"{limit}; shorten {option('prompt')}.")
                remark(f"{limit}, so it adds at most {room} tokens.")
                count = room
            echo = "" if chat else prompt
            if count:
                generation.stream(self.network, self.tokenizer, ids, count, write, echo, **settings)
            else:
                write(echo)

    def _sample(self, tokens: int, seed: int, length: int) -> Tensor:
        with quietly():
            return generation.sample_windows(self.network, tokens, length, seed, self.bos)

    def _score_sampled(self, windows: Tensor) -> Score:
        """Score the windows one by one, since joining them would make each BOS a target."""
        if self.bos is None:
            return super()._score_sampled(windows)
        return self._score_rows(list(windows))

    def _score_rows(self, rows: list[Tensor]) -> Score:
        if not rows:
            raise InputError("The text to evaluate is too short; use one with at least two tokens.")
        with quietly():
            scores = [
                score_windows(self.network, [b]) for b in track(self._stacked(rows), "Scoring")
            ]
        total = sum(score.tokens for score in scores)
        loss = sum(score.loss * score.tokens for score in scores)
        correct = sum(round(score.accuracy * score.tokens) for score in scores)
        return require_finite(Score(loss / total, correct / total, total))

    def _stacked(self, rows: list[Tensor]) -> list[Tensor]:
        """Batches (B, T) of about `context` tokens, each of rows of one length."""
        return [b for g in _by_length(rows) for b in g.split(max(1, self.context // g.shape[1]))]

    def _windows(self, ids: Tensor, length: int) -> list[Tensor]:
        """Cut ids into rows of up to `length` targets. Every token but the first is predicted."""
        if len(ids) < 2:
            return []
        if self.bos is None:
            return [row for group in windows.disjoint_windows(ids, length) for row in group]
        parts = self._with_bos(ids)[1:].split(length)
        return [row for part in parts if len(row := self._with_bos(part)) > 1]

    def _with_bos(self, ids: Tensor) -> Tensor:
        if self.bos is None or ids[:1].tolist() == [self.bos]:
            return ids
        return F.pad(ids, (1, 0), value=self.bos)

    def _records(self, corpus: Corpus, split: str, limit: int | None = None) -> list[Tensor]:
        """The ids of each record of a split, or of a fixed random choice with `limit` in all.

        Beside records, each plain file is one too.
        """
        records = [*corpus.records, *map(corpus.text, corpus.plain)]
        chosen = windows.rows_of_split(
            split, len(records), windows.held_out_rows([0] * len(records))
        )
        if not chosen:
            raise InputError(f"{corpus.name} has one record, so none can be held out; add more.")
        random.Random(0).shuffle(chosen)
        ends, found = text_models.end_tokens(self.network, self.tokenizer), []
        room = limit or sys.maxsize
        # One long record must not use up the whole limit.
        longest = max(self.window_length, room // len(chosen))
        for index in chosen if limit else track(chosen, "Tokenising"):
            ids = text_models.encode_record(self.tokenizer, records[index], self.bos, ends)
            self._require_known(max(ids, default=0))
            found.append(torch.tensor(ids[: min(longest, room)], dtype=torch.int32))
            if not (room := room - len(found[-1])):
                break
        return found

    def _first_tokens(self, corpus: Corpus, span: range, count: int) -> Tensor:
        """Tokenise more text than `count` tokens need, so that cutting it changes none of them."""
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


class _PaddedNextToken(NextToken):
    """Rows are padded on the right, where no token of a causal model can attend to the padding."""

    def weight(self, batch: Batch) -> float:
        return int((batch[1] != _PADDING).sum())

    def loss(self, model: Model, batch: Batch) -> Loss:
        loss = F.cross_entropy(self.predict(model, batch), batch[1].flatten())
        return Loss(loss, loss)


def _by_length(rows: list[Tensor]) -> list[Tensor]:
    """The rows of each length as one tensor, from the longest."""
    return [torch.stack([*alike]) for _, alike in groupby(sorted(rows, key=len, reverse=True), len)]


def _has_records(corpus: Corpus) -> bool:
    """A lone text in a JSON file is read like any other book."""
    if len(corpus.records) + len(corpus.plain) == 1:
        return any(isinstance(record, Chat) for record in corpus.records)
    return bool(corpus.records)
