"""Taking a trainer's steps with progress, and saving a checkpoint now and then and on a signal."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from signal import SIGTERM

from torch import Tensor

from pympo.errors import option
from pympo.store.checkpoint import Checkpoint
from pympo.system.progress import track
from pympo.system.signals import deferred_signals
from pympo.training.batches import Batch
from pympo.training.loop import take_steps
from pympo.training.monitor import Monitor
from pympo.training.saving import Saver
from pympo.training.trainer import Trainer

_SECONDS_BETWEEN_SAVES = 30
_WORK_PER_SAVE = 50  # a large model saves less often, so that saving takes 2% of the time


class Stopped(KeyboardInterrupt):
    """A signal ended the steps, after their checkpoint was saved."""

    def __init__(self, signal: int) -> None:
        super().__init__()
        self.signal = signal


def train_to_the_end(
    trainer: Trainer,
    batches: Iterator[list[Batch]],
    description: str,
    snapshot: Callable[[], Checkpoint],
    path: Path | None,
    monitor: Monitor | None = None,
    bond_batches: Callable[[int], list[Batch]] | None = None,
) -> None:
    """Only the leader writes a `snapshot` to `path`. With no path, a signal interrupts at once."""
    recipe, workers = trainer.recipe, trainer.workers
    remedy = f"Check the data, or lower {option('lr')} from {recipe.learning_rate}."
    next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
    with ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if path else []
        steps = take_steps(trainer, batches, bond_batches, signals, remedy, monitor)
        stack.enter_context(closing(steps))
        saver = stack.enter_context(Saver(workers.device))
        for _ in track(range(trainer.steps_done, recipe.steps), description):
            step, now = next(steps), time.monotonic()
            if path and workers.is_leader and step.is_latest and (step.is_last or now > next_save):
                taken = snapshot()
                saver.save(partial(_write, taken, path), taken.weights, taken.optimiser)
                pause = _WORK_PER_SAVE * (time.monotonic() - now)
                next_save = now + max(_SECONDS_BETWEEN_SAVES, pause)
            if step.is_last and workers.sum(len(signals)):
                raise Stopped(next(iter(signals), SIGTERM))


def _write(
    checkpoint: Checkpoint, path: Path, weights: dict[str, Tensor], moments: dict[str, Tensor]
) -> None:
    replace(checkpoint, weights=weights, optimiser=moments).write(path)
