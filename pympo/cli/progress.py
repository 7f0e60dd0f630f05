"""A run's progress: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from pympo.cli.output import remark
from pympo.training.loop import Metrics

_SECONDS_BETWEEN_LINES = 15


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@contextmanager
def training_progress(done: int, steps: int) -> Iterator[Callable[[Metrics], None]]:
    """Yields the function to call after each step."""
    bar = Progress(
        MofNCompleteColumn(),
        BarColumn(),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        disable=not sys.stderr.isatty(),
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
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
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
