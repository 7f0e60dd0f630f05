"""Saying what is under way, on standard error: bars on a terminal, and plain lines elsewhere.

A public function enters `showing(progress)`. Whatever it calls may then `track`, `remark` and
`warn`, without being handed anything. Each stage under way has a bar with its own time left.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import click

from pympo.system.terminal import printable

Item = TypeVar("Item")
Progress = bool | Callable[[Iterable[Any], str], Iterable[Any]] | None
"""True shows progress and False hides it. None shows it on a terminal and in a notebook. A function
wraps each long loop instead, called like `tqdm(iterable, description)`."""
Advance = Callable[[str], object]
"""Counts one more item as done. The text, such as a loss, is shown beside the count."""

_SECONDS_BETWEEN_LINES = 15
_progress: ContextVar[Progress] = ContextVar("progress", default=None)
_open_stages: list[object] = []


@contextmanager
def showing(progress: Progress) -> Iterator[None]:
    """Within another such block, None keeps that block's choice."""
    if progress is None:
        progress = _progress.get()
    if progress is None:
        progress = on_terminal() or "ipykernel" in sys.modules
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


def is_shown() -> bool:
    return _progress.get() is True


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def remark(text: str) -> None:
    if is_shown():
        click.echo(printable(text), file=sys.stderr)  # which the bars redirect while they show


def warn(text: str) -> None:
    """Unlike a remark, it is never lost: where progress is hidden it becomes a Python warning."""
    if is_shown():
        click.secho(f"\nWARNING: {printable(text)}\n", sys.stderr, fg="yellow", bold=True)
    else:
        warnings.warn(printable(text), stacklevel=2)


def track(items: Iterable[Item], description: str) -> Iterator[Item]:
    """The items, with their count and the time left shown as they are taken."""
    if callable(wrap := _progress.get()):
        yield from wrap(items, description)
        return
    with stage(description, len(items) if isinstance(items, Sized) else None) as advance:
        for item in items:
            yield item
            advance("")


@contextmanager
def stage(description: str, total: int | None, done: int = 0) -> Iterator[Advance]:
    """A loop of `total` items, of which some may be `done` already."""
    if callable(wrap := _progress.get()):
        ticks = iter(wrap(range(done, total or 0), description))
        next(ticks, None)
        yield lambda _: next(ticks, None)
    elif is_shown() and done != total:
        with (_bar if on_terminal() else _lines)(printable(description), total, done) as advance:
            yield advance
    else:
        yield lambda _: None


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@cache
def _bars() -> Any:
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(20),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[status]}", markup=False),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )


@contextmanager
def _bar(description: str, total: int | None, done: int) -> Iterator[Advance]:
    bars = _bars()
    task = bars.add_task(description, total=total, completed=done, status="")
    bars.start()
    try:
        yield lambda status: bars.update(task, advance=1, status=status)
    finally:
        bars.remove_task(task)
        if not bars.tasks:
            bars.stop()


@contextmanager
def _lines(description: str, total: int | None, first: int) -> Iterator[Advance]:
    """A line now and then, and one at the start unless this stage is inside another."""
    began = last_line = time.monotonic()
    done = first

    def say(status: str) -> None:
        parts = [f"{description}: {done}" + (f"/{total}" if total else ""), status]
        if total and done > first:
            parts.append(f"{clock((last_line - began) * (total - done) / (done - first))} left")
        remark(", ".join(filter(None, parts)))

    def advance(status: str) -> None:
        nonlocal done, last_line
        done += 1
        if (now := time.monotonic()) >= last_line + _SECONDS_BETWEEN_LINES:
            last_line = now
            say(status)

    if not _open_stages:
        say("")
    _open_stages.append(advance)
    try:
        yield advance
    finally:
        _open_stages.remove(advance)
