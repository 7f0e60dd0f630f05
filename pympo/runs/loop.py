"""The training loop."""

from collections.abc import Iterator
from math import isfinite

from torch import Tensor

from pympo import limits
from pympo.errors import InputError, PympoError
from pympo.text.scoring import evaluate, score_windows
from pympo.text.windows import random_windows, split
from pympo.training.recipes import Recipe
from pympo.training.step import Trainer

Metrics = dict[str, float]
_TOKENS_TO_JUDGE_BONDS = 2_048


def require_trainable(tokens: Tensor, context: int, recipe: Recipe, workers: int) -> None:
    train, validation = split(tokens)
    if len(train) <= context or len(validation) < 2:
        raise InputError(
            f"The corpus is too short: it has {len(tokens):,} characters, and a context of "
            f"{context} needs about {max(20, (context + 2) * 10 // 9):,}. "
            "Use a longer text or a smaller --context."
        )
    limits.require_at_most(
        limits.TOKENS_PER_STEP,
        recipe.batch_size * context,
        "The number of tokens in a step",
        "lower --batch-size",
    )
    if recipe.batch_size < workers:
        raise InputError(f"{workers} processes need a --batch-size of at least {workers}.")


def train(trainer: Trainer, tokens: Tensor, seed: int) -> Iterator[Metrics]:
    """Run the remaining steps, and yield the metrics of each once it is known to be finite.

    Validation along the way uses one fixed random set of windows; the last step's uses the whole
    split. Between two yields the trainer is in a state that can be saved and resumed.
    """
    model, recipe = trainer.model, trainer.recipe
    context = model.config.context
    text, validation = split(tokens)
    probe_length = min(context, len(validation) - 1)
    probe = random_windows(validation, recipe.eval_windows, probe_length, key=(seed, 0))
    judge_count = max(trainer.workers.count, min(32, _TOKENS_TO_JUDGE_BONDS // context))

    for step in range(trainer.steps_done + 1, recipe.steps + 1):
        windows = random_windows(text, recipe.batch_size, context, key=(seed, step))
        if step in recipe.bond_rounds():
            judges = random_windows(text, judge_count, context, key=(seed, step, 1))
            trainer.adapt_bonds(judges, seed + step)
        result = trainer.step(windows[:, :-1], windows[:, 1:])
        metrics: Metrics = {
            "step": step,
            "tokens": step * recipe.batch_size * context,
            "learning_rate": recipe.learning_rate_at(step),
            "train_loss": result.loss,
            "gradient_norm": result.gradient_norm,
        }
        is_last = step == recipe.steps
        if trainer.workers.is_leader and (is_last or step % recipe.eval_every == 0):
            score = (
                evaluate(model, validation, context) if is_last else score_windows(model, [probe])
            )
            metrics |= {f"val_{name}": value for name, value in vars(score).items()}
        if not all(map(isfinite, metrics.values())):
            raise PympoError(
                f"The loss or its gradient is not finite at step {step}. The last checkpoint is "
                "intact; train again with a lower --lr and another --out."
            )
        yield metrics
