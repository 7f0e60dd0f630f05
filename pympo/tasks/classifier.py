"""Hugging Face text classifiers, whose data are labelled texts."""

import os
import random
from collections.abc import Iterator
from hashlib import sha256
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from pympo.errors import InputError, option
from pympo.integrations import text_models
from pympo.system.modes import without_dropout
from pympo.system.products import in_own_dtype, true_float32
from pympo.system.progress import remark, track
from pympo.tasks.base import (
    HuggingFaceModel,
    Scores,
    require_finite,
    require_split,
)
from pympo.text.labelled import LabelledTexts, read_labelled
from pympo.text.scoring import Score, tokens_per_pass

Encoded = dict[str, list[int]]
"""A row's `input_ids`, `attention_mask` and, for some models, `token_type_ids`."""


_TOKENS_TO_SCORE = 2**14


class TextClassifier(HuggingFaceModel):
    default_split = "all"

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.is_text_classifier(network)

    @property
    def classes(self) -> list[str]:
        return [str(name) for _, name in sorted(self.network.config.id2label.items())]

    def read_data(self, data: Any, **reading: Any) -> LabelledTexts:
        if isinstance(data, LabelledTexts):
            return data
        files = [data] if isinstance(data, str | os.PathLike) else list(data or ())
        if len(files) != 1 or not isinstance(files[0], str | os.PathLike):
            raise InputError(
                f"A classifier needs one CSV or TSV file of texts and labels as {option('data')}."
            )
        for name in filter(reading.get, ("raw", "text_field")):
            raise InputError(f"{option(name)} is for a language model's corpus; leave it out.")
        return read_labelled(files[0], self.classes, reading.get("encoding"))

    @torch.no_grad()
    def score(
        self, data: LabelledTexts, split: str | None = None, limit: int | None = None
    ) -> Score:
        """Each row is one prediction, so the score's `tokens` counts rows."""
        config = self.network.config
        if config.num_labels < 2 or config.problem_type not in (
            None,
            "single_label_classification",
        ):
            raise InputError("The model does not choose one class a text, so it has no accuracy.")
        if data.labels is None:
            raise InputError(f"{data.name} has no labels to score by; add a column named label.")
        part, rows = self._encode(data, split or self.default_split, limit, None)
        labels, loss, correct = torch.tensor(part.labels), 0.0, 0
        with without_dropout(self.network), true_float32(), in_own_dtype(self.device):
            for chosen in track(list(self._by_length(rows)), "Scoring"):
                batch = self._padded([rows[k] for k in chosen])
                output = self.network(**{key: t.to(self.device) for key, t in batch.items()})
                logits = output.logits.cpu().double()
                loss += float(F.cross_entropy(logits, labels[chosen], reduction="sum"))
                correct += int((logits.argmax(-1) == labels[chosen]).sum())
        return require_finite(Score(loss / len(rows), correct / len(rows), len(rows)))

    def batches(
        self, data: LabelledTexts, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[dict[str, Tensor]]:
        """Padded rows of like length, the shortest first, with `attention_mask` and no labels."""
        _, rows = self._encode(data, split, tokens, length)
        return [self._padded([rows[k] for k in chosen]) for chosen in self._by_length(rows)]

    def data_digest(self, data: LabelledTexts | None) -> str | None:
        return data and sha256(repr(data.texts).encode(errors="replace")).hexdigest()

    def held_out_score(self, network: nn.Module, data: LabelledTexts | None) -> Scores:
        if data is None or data.labels is None:
            return {}
        return vars(self.holding(network).score(data, "val", _TOKENS_TO_SCORE))

    def ruin(self, before: Scores, after: Scores) -> str | None:
        if after["accuracy"] >= (before["accuracy"] + 1 / len(self.classes)) / 2:
            return None
        return f"Accuracy fell from {before['accuracy']:.1%} to {after['accuracy']:.1%}"

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"classes": self.classes}

    def _encode(
        self, data: LabelledTexts, split: str, tokens: int | None, length: int | None
    ) -> tuple[LabelledTexts, list[Encoded]]:
        """The split's rows, or a fixed random choice of them that holds up to `tokens`."""
        require_split(split)
        part = data.part(split)
        order = list(range(len(part.texts)))
        if tokens is not None:
            random.Random(0).shuffle(order)
        longest = min(
            n for n in (length, self.positions, self.tokenizer.model_max_length, 2**20) if n
        )
        rows: list[Encoded] = []
        total = 0
        for texts in (part.texts[k] for k in order):
            row = self.tokenizer(
                *texts, truncation=True, max_length=longest, return_attention_mask=True
            )
            if not row["input_ids"]:
                raise InputError(f"{data.name} has a row without text; remove it.")
            total += len(row["input_ids"])
            if rows and tokens is not None and total > tokens:
                break
            rows.append(dict(row))
        self._require_known(max(max(row["input_ids"]) for row in rows))
        if length is None and (cut := sum(len(row["input_ids"]) == longest for row in rows)):
            remark(f"{cut:,} of the texts fill the model's {longest} positions, and end there.")
        return part.take(order[: len(rows)]), rows

    def _by_length(self, rows: list[Encoded]) -> Iterator[list[int]]:
        """The rows of each batch. A model with no id for padding takes one at a time."""
        at_once = 0 if self._config.pad_token_id is None else tokens_per_pass(self.device)
        chosen: list[int] = []
        for length, k in sorted((len(row["input_ids"]), k) for k, row in enumerate(rows)):
            if chosen and (len(chosen) + 1) * length > at_once:
                yield chosen
                chosen = []
            chosen.append(k)
        yield chosen

    def _padded(self, rows: list[Encoded]) -> dict[str, Tensor]:
        side = text_models.padding_side(self.network)
        padding = {"input_ids": self._config.pad_token_id or 0}
        return {
            key: pad_sequence([torch.tensor(r[key]) for r in rows], True, padding.get(key, 0), side)
            for key in rows[0]
        }
