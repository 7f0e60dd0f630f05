"""The batches of a run, and its validation."""

from collections.abc import Iterator
from itertools import count
from math import isfinite

from torch import Tensor

from pympo import limits
from pympo.data.scoring import score_windows, tokens_per_pass
from pympo.data.windows import disjoint_windows, random_windows, split
from pympo.errors import InputError, option
from pympo.picogpt.model import PicoGPT
from pympo.system.devices import Workers
from pympo.training.batches import Batch, in_passes
from pympo.training.loop import diverged
from pympo.training.monitor import Metrics
from pympo.training.recipes import Recipe

_TOKENS_TO_JUDGE_BONDS = 2_048


def require_trainable(tokens: Tensor, context: int, recipe: Recipe, workers: int) -> None:
    train, validation = split(tokens)
    if len(train) <= context or len(validation) < 2:
        raise InputError(
            f"The corpus is too short: it has {len(tokens):,} characters, and a context of "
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
        self, model: PicoGPT, tokens: Tensor, recipe: Recipe, workers: Workers, seed: int
    ) -> None:
        self._model, self._recipe, self._workers, self._seed = model, recipe, workers, seed
        self._context = model.config.context
        usual = tokens_per_pass(workers.device, len(model.alphabet))
        self.at_once = recipe.micro_batch * self._context or usual
        self._text, self.validation = split(tokens)
        length = min(self._context, len(self.validation) - 1)
        self.probe = random_windows(self.validation, recipe.eval_windows, length, key=(seed, 0))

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
        return self.in_passes(random_windows(self._text, rows, self._context, key))

    def measure(self, step: int) -> Metrics:
        """The last validation scores the whole split, and the others one fixed set of windows."""
        metrics: Metrics = {"tokens": step * self._recipe.batch_size * self._context}
        is_final = step == self._recipe.steps
        if is_final or step % self._recipe.eval_every == 0:
            groups = disjoint_windows(self.validation, self._context) if is_final else [self.probe]
            score = score_windows(self._model, groups, self.at_once, self._workers)
            if not isfinite(score.loss):
                raise diverged(f"The validation loss is not finite at step {step}.")
            metrics |= {f"val_{name}": value for name, value in vars(score).items()}
        return metrics
