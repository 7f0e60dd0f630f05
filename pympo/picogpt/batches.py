"""The batches of a run, and its validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from math import isfinite
from typing import Self

from torch import Tensor, nn

from pympo import limits
from pympo.data.scoring import score_windows, tokens_per_pass
from pympo.data.windows import disjoint_windows, random_windows, split
from pympo.errors import InputError, option
from pympo.system.devices import Workers
from pympo.training.batches import Batch, in_passes
from pympo.training.loop import diverged
from pympo.training.monitor import Metrics
from pympo.training.recipes import Recipe

_TOKENS_TO_JUDGE_BONDS = 2_048


@dataclass(frozen=True)
class Text:
    """A corpus as the ids of one model."""

    training: Tensor
    validation: Tensor
    scored: list[Tensor]
    """The whole validation split, as the groups of windows that `score_windows` takes."""
    context: int
    vocabulary: int
    unit: str = "characters"
    bos: int | None = None
    """The token with which every window starts, if the model needs one."""

    @classmethod
    def of_characters(cls, tokens: Tensor, context: int, vocabulary: int) -> Self:
        training, validation = split(tokens)
        return cls(training, validation, disjoint_windows(validation, context), context, vocabulary)

    def __len__(self) -> int:
        return len(self.training) + len(self.validation)

    def windows(self, tokens: Tensor, count: int, key: tuple[int, ...]) -> Tensor:
        """Random ones, of the whole context where there are enough tokens."""
        drawn = random_windows(tokens, count, min(self.context, len(tokens) - 1), key)
        if self.bos is not None:
            drawn[:, 0] = self.bos
        return drawn


def require_trainable(text: Text, recipe: Recipe, workers: int) -> None:
    context = text.context
    if len(text.training) <= context or len(text.validation) < 2:
        raise InputError(
            f"The corpus is too short: it has {len(text):,} {text.unit}, and a context of "
            f"{context} needs about {max(20, (context + 2) * 10 // 9):,}. "
            f"Use a longer text or a smaller {option('context')}."
        )
    limits.require_at_most(
        limits.TOKENS_PER_STEP,
        recipe.batch_size * context,
        "The number of tokens in a step",
        f"lower {option('batch_size')}",
    )
    if recipe.batch_size < workers:
        raise InputError(
            f"{workers} processes need a {option('batch_size')} of at least {workers}."
        )


class CorpusWindows:
    """The batches of a run, as (inputs, targets). Each depends only on the seed and the step."""

    def __init__(
        self, model: nn.Module, text: Text, recipe: Recipe, workers: Workers, seed: int
    ) -> None:
        self._model, self._recipe, self._workers, self._seed = model, recipe, workers, seed
        self._text, self._context = text, text.context
        usual = tokens_per_pass(workers.device, text.vocabulary)
        self.at_once = recipe.micro_batch * self._context or usual
        self.probe = text.windows(text.validation, recipe.eval_windows, key=(seed, 0))

    def after(self, done: int) -> Iterator[list[Batch]]:
        """The passes of each step, once so many are done."""
        return (
            self._draw(self._recipe.batch_size, key=(self._seed, step)) for step in count(done + 1)
        )

    def for_bonds(self, step: int) -> list[Batch]:
        """Those on which the bonds are scored before this step."""
        rows = max(self._workers.count, min(32, _TOKENS_TO_JUDGE_BONDS // self._context))
        return self._draw(rows, key=(self._seed, step, 1))

    def in_passes(self, windows: Tensor) -> list[Batch]:
        rows = self.at_once // self._context
        return in_passes((windows[:, :-1], windows[:, 1:]), rows, self._workers.count)

    def _draw(self, rows: int, key: tuple[int, ...]) -> list[Batch]:
        return self.in_passes(self._text.windows(self._text.training, rows, key))

    def measure(self, step: int) -> Metrics:
        """The last validation scores the whole split, and the others one fixed set of windows."""
        metrics: Metrics = {"tokens": step * self._recipe.batch_size * self._context}
        is_final = step == self._recipe.steps
        if is_final or step % self._recipe.eval_every == 0:
            groups = self._text.scored if is_final else [self.probe]
            score = score_windows(self._model, groups, self.at_once, self._workers)
            if not isfinite(score.loss):
                raise diverged(f"The validation loss is not finite at step {step}.")
            metrics |= {f"val_{name}": value for name, value in vars(score).items()}
        return metrics
