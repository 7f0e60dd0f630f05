"""What classifiers and embedders share: each row of their data is one input."""

import os
import random
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from pympo.data.labelled import LabelledTexts
from pympo.data.scoring import tokens_per_pass
from pympo.errors import InputError, option
from pympo.hf import text_models
from pympo.hf.scripts import Scripts, scripts_of
from pympo.system.progress import remark
from pympo.tasks import fidelity
from pympo.tasks.base import HuggingFaceModel, Scores, Task

Encoded = dict[str, list[int]]
"""A row's `input_ids`, `attention_mask` and, for some models, `token_type_ids`."""
Group = dict[int, Encoded]
"""The rows of one batch, by their indices in the data."""


class RowTask(HuggingFaceModel):
    """Its data are `LabelledTexts`, and its batches are padded rows of like length."""

    counts_rows = True

    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network, tokenizer)
        self._padding_side = text_models.padding_side(network)
        self._scripts = scripts_of(network)
        self._readable: tuple[LabelledTexts, set[int]] | None = None

    def batches(
        self, data: LabelledTexts, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[dict[str, Tensor]]:
        """A fixed random choice of rows, the shortest first, with masks and without labels."""
        return [
            self._padded([*rows.values()]) for rows in self._groups(data, split, tokens, length)
        ]

    def compare(self, original: Task, data: LabelledTexts, split: str, limit: int) -> Scores:
        """After `scripts`, each model tokenises for itself, so the score shows what that loses."""
        is_reduced = self._scripts and not scripts_of(original.network)
        if not (is_reduced and isinstance(original, type(self))):
            return super().compare(original, data, split, limit)
        groups = original._groups(data, split, limit, None)
        found, expected = (task._predictions(data, groups) for task in (self, original))
        ours, theirs = (task.tokenizer.get_vocab().keys() for task in (self, original))
        if found.shape != expected.shape or not ours <= theirs:
            return super().compare(original, data, split, limit)  # which refuses them
        return original._similarity(found, expected)

    def _groups(
        self, data: LabelledTexts, split: str, tokens: int, length: int | None
    ) -> list[Group]:
        """Only rows for a score come without a `length`."""
        rows = list(self._encoded(data, split, tokens, length))
        return [dict(rows[k] for k in ks) for ks in self._by_length([row for _, row in rows])]

    def _scoring_order(self, data: LabelledTexts, order: list[int]) -> list[int]:
        """From the rows in a random order, those to score first."""
        return order

    def _predictions(self, data: LabelledTexts, groups: list[Group]) -> Tensor:
        longest = self._longest(None)
        batches = [self._padded([self._row(data, k, longest) for k in group]) for group in groups]
        return fidelity.predictions(self.wrap(self.network), batches)

    def _in_own_scripts(self, data: LabelledTexts, order: list[int]) -> list[int]:
        """Texts in dropped scripts would be unknown tokens, which teach and show nothing."""
        if self._readable is None or self._readable[0] is not data:
            is_foreign = Scripts(self._scripts).is_mostly_foreign
            own = {k for k, row in enumerate(data.texts) if not is_foreign(" ".join(row))}
            self._readable = data, own
            if left_out := len(data.texts) - len(own):
                remark(f"Texts in other scripts, which are left out: {left_out:,}.")
        if rows := [k for k in order if k in self._readable[1]]:
            return rows
        raise InputError(
            f"{data.name} has too few texts in {' or '.join(self._scripts)}; give texts in the "
            f"model's {option('scripts')}."
        )

    def _held_out_split(self, data: LabelledTexts) -> str:
        if data.held_out:
            return "val"
        remark(f"{data.name} has too few rows to hold any out, so the score is too optimistic.")
        return "all"

    def _longest(self, length: int | None) -> int:
        return min(n for n in (length, self.positions, self.tokenizer.model_max_length, 2**20) if n)

    def _tokenised(self, texts: tuple[str, ...], longest: int) -> Encoded:
        options = {"truncation": True, "max_length": longest, "return_attention_mask": True}
        return dict(self.tokenizer(*texts, **options))

    def _row(self, data: LabelledTexts, index: int, longest: int) -> Encoded:
        row = self._tokenised(data.texts[index], longest)
        if not row["input_ids"]:
            raise InputError(f"{data.name} has a row without text; remove it.")
        self._require_known(max(row["input_ids"]))
        return row

    def _encoded(
        self, data: LabelledTexts, split: str, tokens: int | None, length: int | None
    ) -> Iterator[tuple[int, Encoded]]:
        """The split's rows with their indices, or a fixed random choice with up to `tokens`."""
        order, longest = data.indices(split), self._longest(length)
        if tokens is not None:
            random.Random(0).shuffle(order)
            order = self._in_own_scripts(data, order) if self._scripts else order
            order = self._scoring_order(data, order) if length is None else order
        total = cut = 0
        for k in order:
            ids = (row := self._row(data, k, longest))["input_ids"]
            if total and tokens is not None and total + len(ids) > tokens:
                break
            total, cut = total + len(ids), cut + (len(ids) == longest)
            yield k, row
        if length is None and cut:
            remark(f"Texts that were cut off at the model's {longest} tokens: {cut:,}.")

    def _by_length(self, rows: list[Encoded]) -> Iterator[list[int]]:
        """The rows of each batch. A model with no id for padding takes one at a time."""
        at_once = 0 if self._padding_id is None else tokens_per_pass(self.device)
        chosen: list[int] = []
        for length, k in sorted((len(row["input_ids"]), k) for k, row in enumerate(rows)):
            if chosen and (len(chosen) + 1) * length > at_once:
                yield chosen
                chosen = []
            chosen.append(k)
        yield chosen

    @property
    def _padding_id(self) -> int | None:
        return getattr(self._config, "pad_token_id", None)

    def _padded(self, rows: list[Encoded]) -> dict[str, Tensor]:
        padding, side = {"input_ids": self._padding_id or 0}, self._padding_side
        return {
            key: pad_sequence([torch.tensor(r[key]) for r in rows], True, padding.get(key, 0), side)
            for key in rows[0]
        }


def lone_file(data: Any) -> str | None:
    """The path, if `data` is just one."""
    (only,) = data if isinstance(data, list | tuple) and len(data) == 1 else [data]
    return os.fspath(only) if isinstance(only, str | os.PathLike) else None
