"""Saying what is under way, on standard error: a bar on a terminal, and plain lines elsewhere.

A public function enters `showing(progress)`. Whatever it calls may then `track`, `remark` and
`warn`, without being handed anything.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeVar

import click

from pympo.system.terminal import printable

Item = TypeVar("Item")
Progress = bool | Callable[[Iterable[Any], str], Iterable[Any]] | None
"""True shows progress and False hides it. None shows it on a terminal and in a notebook. A function
wraps each long loop instead, called like `tqdm(iterable, description)`."""

SECONDS_BETWEEN_LINES = 15
_progress: ContextVar[Progress] = ContextVar("progress", default=None)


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
        click.echo(printable(text), err=True)


def warn(text: str) -> None:
    """Unlike a remark, it is never lost: where progress is hidden it becomes a Python warning."""
    if is_shown():
        click.secho(f"\nWARNING: {printable(text)}\n", fg="yellow", bold=True, err=True)
    else:
        warnings.warn(printable(text), stacklevel=2)


def track(items: Iterable[Item], description: str) -> Iterable[Item]:
    """The items, with their count and the time left shown as they are taken."""
    if callable(wrap := _progress.get()):
        return wrap(items, description)
    if not is_shown():
        return items
    if not on_terminal():
        return _track_in_lines(items, description)
    from rich import console, progress

    return progress.track(items, description, console=console.Console(stderr=True), transient=True)


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _track_in_lines(items: Iterable[Item], description: str) -> Iterator[Item]:
    total = len(items) if isinstance(items, Sized) else None
    start = next_line = time.monotonic()
    for done, item in enumerate(items):
        if (now := time.monotonic()) >= next_line:
            next_line = now + SECONDS_BETWEEN_LINES
            line = f"{description}: {done}" + ("" if total is None else f"/{total}")
            if done and total:
                line += f", {clock((now - start) * (total - done) / done)} left"
            remark(line)
        yield item
