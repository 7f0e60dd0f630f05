"""`fit`, which carries out every job: training a PicoGPT, healing and fine-tuning."""

import signal
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from statistics import fmean
from time import monotonic

from torch import Tensor, nn

from pympo.errors import InputError, on_command_line
from pympo.store.checkpoint import Checkpoint
from pympo.system.devices import Workers
from pympo.system.modes import differentiable_eval
from pympo.system.progress import remark, stage
from pympo.system.signals import deferred_signals
from pympo.training.batches import Batch
from pympo.training.folder import JobFolder
from pympo.training.loop import Step, take_steps
from pympo.training.monitor import Metrics, Monitor
from pympo.training.objectives import Objective
from pympo.training.optimisers import Grouping
from pympo.training.recipes import Recipe
from pympo.training.saving import Saver
from pympo.training.trainer import Trainer

BatchStream = Callable[[int], Iterator[list[Batch]]]
"""Maps the number of steps done to the passes of each remaining step."""

_SECONDS_BETWEEN_SAVES = 30
_WORK_PER_SAVE = 50  # a large model saves less often, so that saving takes 2% of the time
_RECENT_STEPS = 50  # over which the shown loss and speed are averaged


@dataclass(frozen=True)
class Job:
    """A model, its batches, an objective and a recipe. The model never runs with dropout."""

    title: str
    model: nn.Module
    batches: BatchStream
    objective: Objective
    recipe: Recipe
    start: Checkpoint = field(default_factory=Checkpoint)
    """The step and the optimiser's state to go on from. The model has its weights already."""
    saved: Mapping[str, Tensor] | None = None
    """The live tensors that a checkpoint holds, if not the model's whole `state_dict`."""
    grouping: Grouping | None = None
    bond_batches: Callable[[int], list[Batch]] | None = None
    """Maps a step to the passes that score the bonds before it, if not its own."""
    measure: Callable[[int], Metrics] | None = None
    """Maps a step to further metrics, such as validation scores. Every worker calls it."""
    seed: int = 0


def fit(
    job: Job,
    folder: JobFolder | None = None,
    workers: Workers | None = None,
    monitor: Monitor | None = None,
    compile: bool = False,
) -> Metrics:
    """Take the job's remaining steps, which change its model, and keep a checkpoint in the folder.

    With a folder, Ctrl-C or SIGTERM ends the step and saves it before it stops the program.
    Returns the metrics of the last step, which are empty if none was left.
    """
    workers, steps = workers or Workers(), job.recipe.steps
    with ExitStack() as stack:
        stack.enter_context(differentiable_eval(job.model))
        trainer = _trainer(job, folder, workers, compile)
        signals = stack.enter_context(deferred_signals()) if folder else []
        keeper = folder if workers.is_leader else None
        save = _Saves(job, trainer, keeper, stack.enter_context(Saver(workers.device)))
        if done := trainer.steps_done:
            remark(
                "This run is already finished." if done >= steps else f"Resuming at step {done}."
            )
        if keeper:
            keeper.begin()
        save.at_start()
        taken = take_steps(
            trainer, job.batches(done), job.bond_batches, signals, monitor, job.measure
        )
        advance = stack.enter_context(stage(job.title, steps, done))
        recent: deque[Step] = deque(maxlen=_RECENT_STEPS)
        for step in stack.enter_context(closing(taken)):
            if keeper:
                keeper.log(step)
            save.after(step)
            recent.append(step)
            advance(_status(recent))
            if "val_loss" in step.metrics:
                loss, accuracy = step.metrics["val_loss"], step.metrics["val_accuracy"]
                remark(
                    f"step {step.number}/{steps}  validation loss {loss:.3f}  "
                    f"accuracy {accuracy:.1%}"
                )
        if keeper:
            keeper.end()
    if folder and trainer.steps_done < steps:
        remark(
            f"Stopped, and saved at step {trainer.steps_done}. To continue, {folder.to_continue}"
        )
        number = next(iter(signals), signal.SIGTERM)  # another worker may have had the signal
        if number == signal.SIGINT and not on_command_line():
            raise KeyboardInterrupt
        raise SystemExit((128 + number) * workers.is_leader)
    return recent[-1].metrics if recent else {}


def _trainer(job: Job, folder: JobFolder | None, workers: Workers, compile: bool) -> Trainer:
    trainer = Trainer(
        job.model,
        job.recipe,
        job.objective,
        workers,
        grouping=job.grouping,
        seed=job.seed,
        compile=compile,
    )
    try:
        trainer.resume(job.start.step, job.start.optimiser)
    except InputError as error:
        raise InputError(
            f"{folder and folder.checkpoint_file} is damaged. {error} "
            "Restore it from a copy, or start afresh under another name."
        ) from error
    return trainer


@dataclass
class _Saves:
    """When to save. Without a folder, never."""

    job: Job
    trainer: Trainer
    folder: JobFolder | None
    saver: Saver
    due: float = field(default_factory=lambda: monotonic() + _SECONDS_BETWEEN_SAVES)

    def at_start(self) -> None:
        """A folder that saves by steps has a checkpoint from step 0, which opens as a model."""
        if self.folder and self.folder.save_every:
            self._save(self.folder)

    def after(self, step: Step) -> None:
        if not (self.folder and step.is_latest):
            return
        every, now = self.folder.save_every, monotonic()
        if step.is_last or (step.number % every == 0 if every else now > self.due):
            self._save(self.folder)
            self.due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (monotonic() - now))

    def _save(self, folder: JobFolder) -> None:
        job, step = self.job, self.trainer.steps_done

        def write(weights: dict[str, Tensor], moments: dict[str, Tensor]) -> None:
            folder.save(replace(job.start, weights=weights, step=step, optimiser=moments))

        self.saver.save(write, job.saved or job.model.state_dict(), self.trainer.optimiser.state())


def _status(recent: deque[Step]) -> str:
    first, last = recent[0], recent[-1]
    status = f"loss {fmean(step.metrics['train_loss'] for step in recent):.3f}"
    if "tokens" not in last.metrics or last.ended <= first.ended:
        return status
    speed = (last.metrics["tokens"] - first.metrics["tokens"]) / (last.ended - first.ended)
    return f"{status}, {speed:,.0f} tokens/s"
