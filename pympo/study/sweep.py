"""What `pympo sweep` does."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pympo.data.corpora import Data, find_corpus
from pympo.data.sources import SHAKESPEARE
from pympo.errors import PympoError
from pympo.study.grid import PRESETS, Grid, Trial
from pympo.study.runner import Runner, stored_corpus
from pympo.study.summary import Summary, read_summary
from pympo.system.cpu import using_threads
from pympo.system.devices import choose_device
from pympo.system.progress import clock, remark, track


@dataclass(frozen=True)
class PlannedRun:
    name: str
    steps_left: int
    seconds_left: float


@dataclass(frozen=True)
class Outcome:
    plan: list[PlannedRun]
    """What was left to do at the start."""
    summaries: dict[str, Summary]
    """By the run's name. A dry run has none."""


def sweep(
    out: Path,
    *,
    preset: str | None = None,
    data: Data = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    device: str = "auto",
    threads: int | None = None,
    compile: bool = False,
    dry_run: bool = False,
    on_plan: Callable[[list[PlannedRun]], None] = lambda _: None,
    **options: Any,
) -> Outcome:
    """Train what is left of a grid. `options` are fields of `Grid`, or its shared `flags`."""
    axes = {each.name: options.pop(each.name) for each in fields(Grid) if each.name in options}
    grid = Grid(**(PRESETS[preset] if preset else {}) | axes, flags=options)
    where = choose_device(device)
    data = SHAKESPEARE if preset and data is None else data
    remembered = None if data is None else stored_corpus(out)
    corpus = find_corpus(
        remembered, data=data, encoding=encoding, raw=raw, text_field=text_field, may_fall_back=True
    )
    trials = grid.trials(corpus)
    runner = Runner(out, trials, corpus, where)

    with using_threads(threads):
        plan = [_plan(runner, trial) for trial in track(trials, "Timing each model")]
        on_plan(plan)
        finished, seconds = sum(map(runner.is_finished, trials)), sum(p.seconds_left for p in plan)
        remark(f"{finished} of {len(trials)} runs are finished. Estimated time: {clock(seconds)}.")
        if dry_run:
            return Outcome(plan, {})
        _finish(runner, trials, compile)
    folders = map(runner.folder, trials)
    return Outcome(plan, {each.path.name: read_summary(each.summary_file) for each in folders})


def _plan(runner: Runner, trial: Trial) -> PlannedRun:
    steps = runner.steps_left(trial)
    return PlannedRun(runner.folder(trial).path.name, steps, runner.seconds_for(trial, steps))


def _finish(runner: Runner, trials: list[Trial], compile: bool) -> None:
    """A run that diverges, or that another sweep holds, does not keep the others waiting."""
    pending = {runner.folder(t).path.name: t for t in trials if not runner.is_finished(t)}
    for number, (name, trial) in enumerate(pending.items(), start=1):
        remark(f"\nRun {number} of {len(pending)}: {name}")
        try:
            if not runner.is_finished(trial):
                runner.finish(trial, compile)
        except PympoError as error:
            remark(f"Left unfinished. {error}")
        except SystemExit:
            remark("Or repeat this command, to continue the whole sweep.")
            raise
    if left := [name for name, trial in pending.items() if not runner.is_finished(trial)]:
        raise PympoError(
            f"Unfinished, for the reasons above: {', '.join(left)}. "
            "The same command tries these again, and `pympo report` shows the others."
        )
