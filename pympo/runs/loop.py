"""The training loop."""

from collections.abc import Iterator
from math import isfinite

from torch import Tensor

from pympo import limits
from pympo.errors import InputError, PympoError, option
from pympo.gpt.model import PicoGPT
from pympo.system.devices import Workers
from pympo.text.scoring import score_windows, tokens_per_pass
from pympo.text.windows import disjoint_windows, random_windows, split
from pympo.training.batches import Batch, in_passes
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer

Metrics = dict[str, float]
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

    def for_step(self, step: int) -> list[Batch]:
        return self._draw(self._batch_size, key=(self._seed, step))

    def for_bonds(self, step: int) -> list[Batch]:
        """Those on which the bonds are scored before this step."""
        count = max(self._workers, min(32, _TOKENS_TO_JUDGE_BONDS // self._context))
        return self._draw(count, key=(self._seed, step, 1))

    def in_passes(self, windows: Tensor) -> list[Batch]:
        rows = self.at_once // self._context
        return in_passes((windows[:, :-1], windows[:, 1:]), rows, self._workers)

    def _draw(self, count: int, key: tuple[int, ...]) -> list[Batch]:
        return self.in_passes(random_windows(self._text, count, self._context, key))


def train(trainer: Trainer, model: PicoGPT, tokens: Tensor, seed: int) -> Iterator[Metrics]:
    """Run the remaining steps, and yield the metrics of each once it is known to be finite.

    Validation along the way uses one fixed random set of windows; the last step's uses the whole
    split. Between two yields the trainer is in a state that can be saved and resumed.
    """
    recipe, workers, context = trainer.recipe, trainer.workers, model.config.context
    windows = CorpusWindows(model, tokens, recipe, workers, seed)
    at_once, validation, probe = windows.at_once, windows.validation, windows.probe
    for step in range(trainer.steps_done + 1, recipe.steps + 1):
        if trainer.bonds_are_due:
            trainer.adapt_bonds(windows.for_bonds(step))
        result = trainer.step(windows.for_step(step))
        metrics: Metrics = {
            "step": step,
            "tokens": step * recipe.batch_size * context,
            "learning_rate": recipe.learning_rate_at(step),
            "train_loss": result.loss,
            "gradient_norm": result.gradient_norm,
        }
        if step == recipe.steps or step % recipe.eval_every == 0:
            groups = disjoint_windows(validation, context) if step == recipe.steps else [probe]
            score = score_windows(model, groups, at_once, workers)
            metrics |= {f"val_{name}": value for name, value in vars(score).items()}
        if not all(map(isfinite, metrics.values())):
            raise PympoError(
                f"The loss or its gradient is not finite at step {step}. The last checkpoint is "
                f"intact; train again with a lower {option('lr')} and another {option('out')}."
            )
        yield metrics
