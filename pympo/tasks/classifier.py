"""Hugging Face text classifiers, whose data are labelled texts."""

from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from pympo.data.labelled import LabelledTexts, read_labelled
from pympo.data.scoring import Score
from pympo.errors import InputError, option
from pympo.hf import text_models
from pympo.nn.discovery import digest_of
from pympo.system.devices import Workers
from pympo.system.modes import without_dropout
from pympo.system.products import in_own_dtype, true_float32
from pympo.system.progress import track
from pympo.tasks.base import Scores, require_finite
from pympo.tasks.rows import Encoded, RowTask, lone_file
from pympo.tasks.streams import FinetuningPlan, endless, shared_out
from pympo.training.batches import Batch, to_device
from pympo.training.objectives import Classification

_ROWS_AT_ONCE = 2_048  # that are tokenised and sorted by length together
_FINETUNING_ROWS = 32
_STEPS_SORTED_TOGETHER = 8  # so that the rows of a step are of like length, and need little padding


class TextClassifier(RowTask):
    default_split = "all"
    can_finetune = True

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.is_text_classifier(network)

    @property
    def classes(self) -> list[str]:
        return text_models.class_names(self.network)

    def read_data(self, data: Any, **reading: Any) -> LabelledTexts:
        classes = self.classes if text_models.chooses_one_class(self.network) else ()
        return read_rows(data, classes, may_rerank=len(self.classes) == 1, **reading)

    def can_score(self, data: LabelledTexts) -> bool:
        return data.labels is not None and text_models.chooses_one_class(self.network)

    @torch.no_grad()
    def score(
        self, data: LabelledTexts, split: str | None = None, limit: int | None = None
    ) -> Score:
        """Each row is one prediction, so the score's `tokens` counts rows."""
        compare = f"compare it with its original through {option('original')}"
        if not text_models.chooses_one_class(self.network):
            raise InputError(
                f"The model does not choose one class a text, so it has no accuracy; {compare}."
            )
        if data.labels is None:
            raise InputError(f"{data.missing_labels()} Without them, {compare}.")
        split = split or self.default_split
        encoded = self._encoded(data, split, limit, None)
        loss, correct, total = 0.0, 0, 0
        with without_dropout(self.network), true_float32(), in_own_dtype(self.device):
            for _ in track(range(0, len(data.texts), _ROWS_AT_ONCE), "Scoring"):
                if not (part := list(islice(encoded, _ROWS_AT_ONCE))):
                    break
                for chosen in self._by_length([row for _, row in part]):
                    batch = to_device(self._padded([part[k][1] for k in chosen]), self.device)
                    labels = torch.tensor([data.labels[part[k][0]] for k in chosen])
                    logits = self.network(**batch).logits.cpu().double()
                    loss += float(F.cross_entropy(logits, labels, reduction="sum"))
                    correct += int((logits.argmax(-1) == labels).sum())
                total += len(part)
        return require_finite(Score(loss / total, correct / total, total))

    def finetuning_plan(
        self,
        data: LabelledTexts,
        batch_size: int | None,
        context: int | None,
        seed: int,
        workers: Workers,
    ) -> FinetuningPlan:
        """The training rows, shuffled anew for each epoch."""
        if not text_models.chooses_one_class(self.network):
            raise InputError(
                "The model predicts scores or several labels, and finetune learns one class for "
                "each text; give it an adapter with pympo.add_adapter, and train that in "
                "transformers' Trainer."
            )
        if data.labels is None:
            raise InputError(data.missing_labels())
        labels, longest = torch.tensor(data.labels), self._longest(context)
        indices = np.random.default_rng(seed).permutation(data.indices("train")).tolist()
        size = min(batch_size or _FINETUNING_ROWS, len(indices))
        together = max(1, min(_STEPS_SORTED_TOGETHER, len(indices) // size))

        def passes(rows: list[tuple[int, Encoded]]) -> Iterator[Batch]:
            for chosen in self._by_length([row for _, row in rows]):
                numbers, encoded = zip(*(rows[k] for k in chosen), strict=True)
                yield from shared_out((self._padded(list(encoded)), labels[[*numbers]]), workers)

        def stream(start: int) -> Iterator[list[Batch]]:
            order = islice(endless(indices), start // together * together * size, None)
            for group in count(start // together):
                rows = [(k, self._row(data, k, longest)) for k in islice(order, together * size)]
                rows.sort(key=lambda each: len(each[1]["input_ids"]))
                shuffled = np.random.default_rng((seed, group)).permutation(together)
                for k in shuffled[max(0, start - group * together) :]:
                    yield list(passes(rows[k * size : (k + 1) * size]))

        digest = data.sha256 + digest_of([labels])
        request = {"data": digest, "batch_size": size, "context": longest}
        return FinetuningPlan(stream, Classification(), request)

    def ruin(self, before: Scores, after: Scores) -> str | None:
        """A classifier is ruined once it loses over half of its margin above chance."""
        chance, name = 1 / len(self.classes), "accuracy" if "accuracy" in after else "agreement"
        if name not in after:
            return super().ruin(before, after)
        if not chance < before[name] or after[name] >= (before[name] + chance) / 2:
            return None
        return f"{name.capitalize()} fell from {before[name]:.1%} to {after[name]:.1%}"


def read_rows(data: Any, classes: Sequence[str] | None, **reading: Any) -> LabelledTexts:
    """A classifier's `data`. With None for the classes, they are those that its labels name."""
    if isinstance(data, LabelledTexts):
        return data
    if (file := lone_file(data)) is None:
        raise InputError(
            f"A classifier needs one CSV or TSV file, or one of JSON, as {option('data')}."
        )
    if reading.pop("raw", False):
        raise InputError(f"{option('raw')} is for a language model's corpus; leave it out.")
    return read_labelled(file, classes, **reading)
