"""Saying what is under way, on standard error: a bar on a terminal, and plain lines elsewhere.

A public function enters `showing(progress)`. Whatever it calls may then `track`, `remark` and
`warn`, without being handed anything. A job of several stages joins its loops into one bar:

    with overall("Compressing"):
        with share(0.3):
            for batch in track(batches, "Calibrating"): ...
        for weight in track(weights, "Fitting"): ...  # the remaining 70%
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

import click

from pympo.system.terminal import printable

Item = TypeVar("Item")
Progress = bool | Callable[[Iterable[Any], str], Iterable[Any]] | None
"""True shows progress and False hides it. None shows it on a terminal and in a notebook. A function
wraps each long loop instead, called like `tqdm(iterable, description)`."""

SECONDS_BETWEEN_LINES = 15
_SECONDS_BEFORE_ESTIMATE = 5
_progress: ContextVar[Progress] = ContextVar("progress", default=None)
_bar: ContextVar["_OverallBar | None"] = ContextVar("bar", default=None)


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
    """The items, with their count and the time left shown as they are taken.

    Within `overall`, the loop fills what is left of the current span, in equal parts. Each part is
    the current span while its item is worked on, so loops and shares may nest in it.
    """
    if callable(wrap := _progress.get()):
        return wrap(items, description)
    if not is_shown():
        return items
    if bar := _bar.get():
        return bar.track(items, description)
    if not on_terminal():
        return _track_in_lines(items, description)
    from rich import console, progress

    return progress.track(items, description, console=console.Console(stderr=True), transient=True)


@contextmanager
def overall(title: str) -> Iterator[None]:
    """Show one bar with the time left for this whole block, in place of one for each loop.

    It does nothing inside another `overall`, or where progress is hidden or goes to a function.
    """
    if has_overall_bar() or not is_shown():
        yield
        return
    with _display() as show:
        token = _bar.set(_OverallBar(title, show))
        try:
            yield
        finally:
            _bar.reset(token)


@contextmanager
def share(fraction: float) -> Iterator[None]:
    """Give this block the next `fraction` of the enclosing span of the `overall` bar, if any."""
    if (bar := _bar.get()) is None:
        yield
        return
    outer = bar.spans[-1]
    with bar.span(min(bar.done + fraction * (outer.end - outer.start), outer.end)):
        yield


def has_overall_bar() -> bool:
    return _bar.get() is not None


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


@dataclass(eq=False)
class _Span:
    """A part of the overall bar, which runs from 0 to 1."""

    start: float
    end: float


@dataclass
class _OverallBar:
    title: str
    show: Callable[[float, str, str], None]
    done: float = 0.0
    spans: list[_Span] = field(default_factory=lambda: [_Span(0, 1)])
    started: float = field(default_factory=lambda: time.monotonic())

    @contextmanager
    def span(self, end: float) -> Iterator[None]:
        self.spans.append(span := _Span(self.done, end))
        try:
            yield
        finally:
            if span in self.spans:  # a loop that was abandoned may end after its enclosing span
                del self.spans[self.spans.index(span) :]
                self.done = max(self.done, end)

    def track(self, items: Iterable[Item], description: str) -> Iterator[Item]:
        total = len(items) if isinstance(items, Sized) else 0
        start, length = self.done, self.spans[-1].end - self.done
        for index, item in enumerate(items):
            count = f"{index}/{total}" if total else index
            self.show(self.done, description, f"{self._status()} | {description}: {count}")
            with self.span(start + length * (index + 1) / total if total else self.done):
                yield item

    def _status(self) -> str:
        status, elapsed = f"{self.title} {self.done:.0%}", time.monotonic() - self.started
        if self.done < 0.01 or elapsed < _SECONDS_BEFORE_ESTIMATE:
            return status
        return f"{status}, {clock(elapsed * max(1 - self.done, 0) / self.done)} left"


@contextmanager
def _display() -> Iterator[Callable[[float, str, str], None]]:
    """Yields `show(done, stage, text)`. Off a terminal it prints each new stage, and then a line
    every `SECONDS_BETWEEN_LINES`."""
    if on_terminal():
        from rich import console, progress

        with progress.Progress(
            progress.BarColumn(20),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        ) as bar:
            task = bar.add_task("", total=1)
            yield lambda done, _, text: bar.update(
                task, completed=done, description=printable(text)
            )
        return
    stages: set[str] = set()
    next_line = 0.0

    def show(_: float, stage: str, text: str) -> None:
        nonlocal next_line
        if stage not in stages or time.monotonic() >= next_line:
            stages.add(stage)
            next_line = time.monotonic() + SECONDS_BETWEEN_LINES
            remark(text)

    yield show
