"""The batches of a run, and the metrics of its steps."""

from collections.abc import Iterator, Sized
from itertools import count
from math import isfinite

from torch import Tensor

from pympo import limits
from pympo.data.scoring import score_windows, tokens_per_pass
from pympo.data.windows import disjoint_windows, random_windows, split
from pympo.errors import InputError, PympoError, option
from pympo.picogpt.model import PicoGPT
from pympo.system.devices import Workers
from pympo.training.batches import Batch, in_passes
from pympo.training.loop import Step, take_steps
from pympo.training.monitor import Metrics, Monitor
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer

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
        self._context, self._batch_size = model.config.context, recipe.batch_size
        self._workers, self._seed = workers.count, seed
        usual = tokens_per_pass(workers.device, len(model.alphabet))
        self.at_once = recipe.micro_batch * self._context or usual
        self._text, self.validation = split(tokens)
        length = min(self._context, len(self.validation) - 1)
        self.probe = random_windows(self.validation, recipe.eval_windows, length, key=(seed, 0))

    def after(self, done: int) -> Iterator[list[Batch]]:
        """The passes of each step, once so many are done."""
        return (self._draw(self._batch_size, key=(self._seed, step)) for step in count(done + 1))

    def for_bonds(self, step: int) -> list[Batch]:
        """Those on which the bonds are scored before this step."""
        rows = max(self._workers, min(32, _TOKENS_TO_JUDGE_BONDS // self._context))
        return self._draw(rows, key=(self._seed, step, 1))

    def in_passes(self, windows: Tensor) -> list[Batch]:
        rows = self.at_once // self._context
        return in_passes((windows[:, :-1], windows[:, 1:]), rows, self._workers)

    def _draw(self, rows: int, key: tuple[int, ...]) -> list[Batch]:
        return self.in_passes(random_windows(self._text, rows, self._context, key))


def train(
    trainer: Trainer,
    model: PicoGPT,
    tokens: Tensor,
    seed: int,
    signals: Sized = (),
    monitor: Monitor | None = None,
) -> Iterator[Step]:
    """Take the remaining steps, and yield each with its finite metrics.

    Validation along the way uses one fixed random set of windows; the final step's uses the whole
    split.
    """
    recipe, workers, context = trainer.recipe, trainer.workers, model.config.context
    windows = CorpusWindows(model, tokens, recipe, workers, seed)

    def measure(step: int) -> Metrics:
        metrics: Metrics = {"tokens": step * recipe.batch_size * context}
        is_final = step == recipe.steps
        if is_final or step % recipe.eval_every == 0:
            groups = disjoint_windows(windows.validation, context) if is_final else [windows.probe]
            score = score_windows(model, groups, windows.at_once, workers)
            if not isfinite(score.loss):
                raise PympoError(
                    f"The validation loss is not finite at step {step}. {after_diverging()}"
                )
            metrics |= {f"val_{name}": value for name, value in vars(score).items()}
        return metrics

    batches, remedy = windows.after(trainer.steps_done), after_diverging()
    return take_steps(trainer, batches, windows.for_bonds, signals, remedy, monitor, measure)


def after_diverging() -> str:
    return (
        "The last checkpoint is intact; "
        f"train again with a lower {option('lr')} and another {option('out')}."
    )
