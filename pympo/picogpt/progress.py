"""The progress of a training run."""

import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from pympo.errors import on_command_line
from pympo.nn.discovery import count_parameters
from pympo.picogpt.run import Run
from pympo.picogpt.settings import largest_bond
from pympo.system.progress import (
    SECONDS_BETWEEN_LINES,
    clock,
    has_overall_bar,
    is_shown,
    on_terminal,
    remark,
    track,
)
from pympo.system.terminal import shell_command
from pympo.training.monitor import Metrics, Monitor


def resume_command(folder: Path) -> str:
    if not on_command_line():
        return f"pympo.train(resume=True, out={str(folder)!r})"
    return shell_command("pympo", "train", "--resume", "--out", folder)


def train_with_progress(
    run: Run,
    to_continue: str | None = None,
    title: str = "Training",
    monitor: Monitor | None = None,
) -> None:
    """Carry out a run. If a signal stops it, say how to resume, and stop as the signal asks."""
    _announce(run)
    done, steps = run.trainer.steps_done, run.settings.recipe.steps
    has_own_bar = is_shown() and not has_overall_bar()
    with _training_progress(done, steps) if has_own_bar else _tracked(done, steps, title) as show:
        signal_number = run.execute(show, monitor)
    if signal_number is not None:
        remark(f"Stopped, and saved at step {run.trainer.steps_done}. To continue:")
        remark(f"  {to_continue or resume_command(run.folder.path)}")
        if signal_number == signal.SIGINT and not on_command_line():
            raise KeyboardInterrupt
        raise SystemExit((128 + signal_number) * run.workers.is_leader)


def _announce(run: Run) -> None:
    settings, done = run.settings, run.trainer.steps_done
    chi = largest_bond(run.model)
    kind = f"MPO model with bonds up to {chi}" if chi else "Dense model"
    if settings.network:
        bond = f" of bonds up to {settings.chi}" if settings.chi else ""
        kind = (
            f"Model of width {settings.config.width} with a {settings.network.name} network{bond}"
        )
    processes = f" in {run.workers.count} processes" if run.workers.count > 1 else ""
    in_bfloat16 = " with bfloat16" if run.trainer.in_bfloat16 else ""
    remark(f"{kind}: {count_parameters(run.model):,} parameters")
    remark(f"Corpus {settings.corpus.name}: {len(run.tokens):,} characters")
    remark(
        f"Recipe {settings.recipe_name}: {settings.recipe.steps:,} steps of "
        f"{settings.recipe.batch_size} × {settings.config.context} tokens, "
        f"on {run.workers.device.type}{processes}{in_bfloat16}, into {run.folder.path}"
    )
    if settings.precision == "bfloat16" and not in_bfloat16:
        remark("The run began in bfloat16, which this device lacks; it goes on in float32.")
    if done:
        remark("This run is already finished." if run.is_finished else f"Resuming at step {done}.")


@contextmanager
def _tracked(done: int, steps: int, title: str) -> Iterator[Callable[[Metrics], object]]:
    """For a caller's own progress bar, a larger job's overall bar, or none."""
    ticks = iter(track(range(done, steps), title))
    next(ticks, None)
    yield lambda _: next(ticks, None)


@contextmanager
def _training_progress(done: int, steps: int) -> Iterator[Callable[[Metrics], None]]:
    """Yields the function to call after each step."""
    bar = Progress(
        MofNCompleteColumn(),
        BarColumn(),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        disable=not on_terminal(),
        refresh_per_second=4,
    )
    task = bar.add_task("", total=steps, completed=done)
    recent: deque[Metrics] = deque(maxlen=50)
    next_line = 0.0

    def show(metrics: Metrics) -> None:
        nonlocal next_line
        recent.append(metrics)
        status = _status(recent, steps)
        bar.update(task, completed=metrics["step"], description=status)
        prefix = f"step {metrics['step']}/{steps}"
        if bar.disable and time.monotonic() >= next_line:
            next_line = time.monotonic() + SECONDS_BETWEEN_LINES
            remark(f"{prefix}  {status}")
        if "val_loss" in metrics:
            bar.console.out(
                f"{prefix}  validation loss {metrics['val_loss']:.3f}  "
                f"accuracy {metrics['val_accuracy']:.1%}",
                highlight=False,
            )

    with bar:
        yield show


def _status(recent: deque[Metrics], steps: int) -> str:
    first, last = recent[0], recent[-1]
    span = {
        key: last[key] - first[key] if len(recent) > 1 else last[key]
        for key in ("step", "tokens", "seconds")
    }
    seconds = max(span["seconds"], 1e-3)
    return (
        f"loss {fmean(m['train_loss'] for m in recent):.3f}  "
        f"{span['tokens'] / seconds:,.0f} tokens/s  "
        f"{clock((steps - last['step']) * seconds / span['step'])} left"
    )
