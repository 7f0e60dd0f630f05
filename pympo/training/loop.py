"""The one loop of steps, which training, healing and fine-tuning share."""

from collections.abc import Callable, Generator, Iterator, Sized
from math import isfinite
from typing import NamedTuple

from pympo.errors import PympoError
from pympo.training.batches import Batch
from pympo.training.monitor import Metrics, Monitor
from pympo.training.trainer import Trainer


class Step(NamedTuple):
    number: int
    metrics: Metrics
    is_last: bool
    """The recipe is finished or a signal has come, so the caller must save now."""


def take_steps(
    trainer: Trainer,
    batches: Iterator[list[Batch]],
    bond_batches: Callable[[int], list[Batch]] | None,
    signals: Sized,
    remedy: str,
    monitor: Monitor | None = None,
    measure: Callable[[int], Metrics] | None = None,
) -> Generator[Step, None, None]:
    """Take the remaining steps. At each yield the trainer can be saved, and later resumed.

    Args:
        trainer: It goes on from its `steps_done`.
        batches: The passes of each remaining step.
        bond_batches: Maps a step to the passes that score the bonds before it, if not its own.
        signals: What `deferred_signals` collects. A signal to any worker stops all of them.
        remedy: What to advise if the loss is not finite.
        monitor: It is told each step's metrics, before the step is yielded.
        measure: Maps a step to further metrics, such as validation scores. Every worker calls it.
    """
    recipe = trainer.recipe
    if trainer.steps_done >= recipe.steps:
        return
    with (monitor or Monitor()).watching(trainer) as report:
        for number in range(trainer.steps_done + 1, recipe.steps + 1):
            passes = next(batches)
            if trainer.bonds_are_due:
                trainer.adapt_bonds(bond_batches(number) if bond_batches else passes)
            result = trainer.step(passes)
            if not isfinite(result.loss + result.gradient_norm):
                raise PympoError(
                    f"The loss or its gradient is not finite at step {number}. {remedy}"
                )
            stop = trainer.workers.sum(len(signals)) > 0
            metrics = {
                "step": number,
                "learning_rate": recipe.learning_rate_at(number),
                "train_loss": result.loss,
                "gradient_norm": result.gradient_norm,
                **(measure(number) if measure else {}),
            }
            report(metrics)
            yield Step(number, metrics, stop or number == recipe.steps)
            if stop:
                return
