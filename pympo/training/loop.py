"""The one loop of steps, which training and healing share."""

from collections.abc import Callable, Iterator, Sized
from math import isfinite
from typing import NamedTuple

from pympo.errors import PympoError
from pympo.training.batches import Batch
from pympo.training.trainer import Trainer


class Step(NamedTuple):
    number: int
    loss: float
    gradient_norm: float
    is_last: bool
    """The recipe is finished or a signal has come, so the caller must save now."""


def take_steps(
    trainer: Trainer,
    batches: Iterator[list[Batch]],
    bond_batches: Callable[[int], list[Batch]] | None,
    signals: Sized,
    remedy: str,
) -> Iterator[Step]:
    """Take the remaining steps. At each yield the trainer can be saved, and later resumed.

    Args:
        trainer: It goes on from its `steps_done`.
        batches: The passes of each remaining step.
        bond_batches: Maps a step to the passes that score the bonds before it, if not its own.
        signals: What `deferred_signals` collects. A signal to any worker stops all of them.
        remedy: What to advise if the loss is not finite.
    """
    for number in range(trainer.steps_done + 1, trainer.recipe.steps + 1):
        passes = next(batches)
        if trainer.bonds_are_due:
            trainer.adapt_bonds(bond_batches(number) if bond_batches else passes)
        result = trainer.step(passes)
        if not isfinite(result.loss + result.gradient_norm):
            raise PympoError(f"The loss or its gradient is not finite at step {number}. {remedy}")
        stop = trainer.workers.sum(len(signals)) > 0
        yield Step(
            number, result.loss, result.gradient_norm, stop or number == trainer.recipe.steps
        )
        if stop:
            return
