"""The one loop of steps, which training, healing and fine-tuning share."""

from collections.abc import Callable, Generator, Iterator, Sized
from math import isfinite
from time import perf_counter
from typing import NamedTuple

import torch

from pympo.errors import PympoError, option
from pympo.training.batches import Batch
from pympo.training.monitor import Metrics, Monitor
from pympo.training.trainer import StepResult, Trainer

_SECONDS_BETWEEN_READS = 0.25  # on an accelerator, where each read leaves it idle for a moment


class Step(NamedTuple):
    number: int
    metrics: Metrics
    ended: float
    """On the clock of `perf_counter`. Steps that were read together share their time evenly."""
    is_latest: bool
    """The trainer has gone no further, so the caller may save it."""
    is_last: bool
    """The recipe is finished or a signal has come, so the caller must save now."""


def diverged(fault: str) -> PympoError:
    return PympoError(
        f"{fault} Any earlier checkpoint is intact; check the data, or start again with a lower "
        f"{option('lr')}."
    )


def take_steps(
    trainer: Trainer,
    batches: Iterator[list[Batch]],
    bond_batches: Callable[[int], list[Batch]] | None,
    signals: Sized,
    monitor: Monitor | None = None,
    measure: Callable[[int], Metrics] | None = None,
) -> Generator[Step, None, None]:
    """Take the remaining steps, and yield each in order.

    On a CPU that happens after every step. An accelerator runs ahead, and its results are read a
    few times a second. It is never ahead of a step at which the recipe saves or validates.

    Args:
        trainer: It goes on from its `steps_done`.
        batches: The passes of each remaining step.
        bond_batches: Maps a step to the passes that score the bonds before it, if not its own.
        signals: What `deferred_signals` collects. A signal to any worker stops all of them.
        monitor: It is told each step's metrics, before the step is yielded.
        measure: Maps a step to further metrics, such as validation scores. Every worker calls it.
    """
    recipe, workers, monitor = trainer.recipe, trainer.workers, monitor or Monitor()
    if trainer.steps_done >= recipe.steps:
        return
    unread: list[StepResult] = []
    at_once, began = 1, perf_counter()
    with monitor.watching(trainer) as report:
        for latest in range(trainer.steps_done + 1, recipe.steps + 1):
            passes = next(batches)
            if trainer.bonds_are_due:
                trainer.adapt_bonds(bond_batches(latest) if bond_batches else passes)
            unread.append(trainer.step(passes))
            stop, is_time = workers.sums([len(signals), len(unread) >= at_once])
            is_last = bool(stop) or latest == recipe.steps
            is_periodic = latest % recipe.save_every == 0 or latest % recipe.eval_every == 0
            if not (is_time or is_last or is_periodic or monitor.reads_model(latest, recipe.steps)):
                continue
            results = torch.stack([x for result in unread for x in result]).view(-1, 2).tolist()
            seconds = (perf_counter() - began) / len(unread)
            for number, (loss, norm) in enumerate(results, latest - len(unread) + 1):
                if not isfinite(loss + norm):
                    raise diverged(f"The loss or its gradient is not finite at step {number}.")
                metrics = {
                    "step": number,
                    "learning_rate": recipe.learning_rate_at(number),
                    "train_loss": loss,
                    "gradient_norm": norm,
                    **(measure(number) if measure else {}),
                }
                report(metrics)
                is_latest = number == latest
                began = perf_counter() if is_latest else began + seconds
                yield Step(number, metrics, began, is_latest, is_latest and is_last)
            if stop:
                return
            unread.clear()
            if workers.device.type != "cpu":
                at_once = min(2 * at_once, 1 + int(_SECONDS_BETWEEN_READS / seconds))
