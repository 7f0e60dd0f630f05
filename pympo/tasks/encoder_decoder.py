"""What translators and speech models share: a decoder writes text for what an encoder has read.

Calibration and healing feed the decoder what the original writes, so they need no targets. Scores
are of greedily generated text, in which errors add up as they do in use.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar

from torch import Tensor, nn

from pympo.data.examples import Examples
from pympo.errors import InputError, option
from pympo.hf import generation, text_models
from pympo.hf.huggingface import quietly
from pympo.tasks.base import Scores, Task
from pympo.tasks.language import Write
from pympo.tasks.rows import RowTask

Written = dict[int, Tensor]
"""For rows of the data, the decoder's ids from its start to its end."""
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3000-\u30ff\u3400-\u9fff]")
"""Thai, Lao, Burmese, Khmer, Japanese and Chinese, in which each character counts as a word."""


class EncoderDecoder(RowTask, ABC):
    default_split = "all"
    metric: ClassVar[str]
    """The name of its score against the targets. With "_to_original", of that against the
    original's output."""
    _how_to_add_targets: ClassVar[str]
    _original: tuple[Examples, Written] | None = None

    @abstractmethod
    def stream(self, prompt: str | None, count: int, write: Write, **settings: Any) -> None:
        """Write up to `count` tokens for a prompt, as `generation.written_ids` draws them."""

    @abstractmethod
    def _rows(self, data: Examples, split: str, limit: int | None) -> list[int]:
        """Those of a split, or a fixed random choice of them with about `limit` tokens."""

    @abstractmethod
    def _written(self, data: Examples, rows: Sequence[int]) -> Written:
        """What the network writes for these rows."""

    @abstractmethod
    def _measure(self, texts: list[str], references: list[str]) -> float:
        """The `metric` of all the texts together."""

    @abstractmethod
    def _is_garbled(self, score: float) -> bool:
        """Whether a text with this score against the original's is no longer the same text."""

    def can_score(self, data: Examples) -> bool:
        return any(data.targets)

    def score(self, data: Examples, split: str | None = None, limit: int | None = None) -> Any:
        """The `metric` of the rows that have a target, and their number as `tokens`."""
        if not self.can_score(data):
            raise InputError(
                f"{data.name} has no texts to score against; {self._how_to_add_targets}, or name a "
                f"model to compare with as {option('original')}."
            )
        rows = [k for k in self._rows(data, split or self.default_split, limit) if data.targets[k]]
        if not rows:
            raise InputError(
                f"That split of {data.name} has no targets; use {option('split', 'all')}."
            )
        written = self._written(data, rows)
        return SimpleNamespace(**self._against_targets(data, written, written), tokens=len(rows))

    def compare(self, original: Task, data: Any, split: str, limit: int) -> Scores:
        self._require_alike(original)
        assert isinstance(original, EncoderDecoder)
        rows = self._rows(data, split, limit)
        scores = self._against_original(self._written(data, rows), original._written(data, rows))
        del scores["garbled"]
        return scores

    def held_out_score(self, network: nn.Module, data: Examples | None) -> Scores:
        """Against the original's output, and against any targets."""
        if data is None:
            return {}
        if self._original is None or self._original[0] is not data:
            rows = self._rows(data, self._held_out_split(data), self.held_out_tokens)
            self._original = data, self._written(data, rows)
            is_known = network is self.network
        else:
            is_known = False
        expected = self._original[1]
        found = expected if is_known else self.holding(network)._written(data, [*expected])
        return self._against_targets(data, found, expected) | self._against_original(
            found, expected
        )

    def ruin(self, before: Scores, after: Scores) -> str | None:
        """Rows are counted, since one text that loops can outweigh all others in a whole score."""
        if "garbled" not in after:
            return super().ruin(before, after)
        if 2 * after["garbled"] <= after["tokens"]:
            return None
        return f"{after['garbled']} of {after['tokens']} held-out texts are unlike the original's"

    def _normaliser(self, written: Iterable[Tensor]) -> Callable[[str], str]:
        """What removes the differences that do not count, between texts like these."""
        return str.strip

    def _decoded(self, ids: Tensor) -> str:
        with quietly():
            return self._text_tokenizer.decode(ids, skip_special_tokens=True).strip()

    def _generated(self, inputs: dict[str, Any], count: int, **settings: Any) -> list[Tensor]:
        network = text_models.base_model(self.network)
        return generation.written_ids(network, inputs, count, **settings)

    def _against_targets(self, data: Examples, found: Written, expected: Written) -> Scores:
        if not (targets := {k: text for k in found if (text := data.targets[k])}):
            return {}
        texts = [self._decoded(found[k]) for k in targets]
        return {self.metric: self._measure(*self._as_words(expected, texts, targets.values()))}

    def _against_original(self, found: Written, expected: Written) -> Scores:
        """With `garbled`, the number of texts that are no longer like the original's."""
        texts = ([self._decoded(each[k]) for k in expected] for each in (found, expected))
        ours, theirs = self._as_words(expected, *texts)
        scores = (self._measure([a], [b]) for a, b in zip(ours, theirs, strict=True))
        return {
            f"{self.metric}_to_original": self._measure(ours, theirs),
            "garbled": sum(map(self._is_garbled, scores)),
            "tokens": len(ours),
        }

    def _as_words(self, written: Written, *groups: Iterable[str]) -> list[list[str]]:
        normalised = self._normaliser(written.values())
        spaced = ((_UNSPACED.sub(r" \g<0> ", normalised(t)) for t in texts) for texts in groups)
        return [[" ".join(text.split()) for text in texts] for texts in spaced]
