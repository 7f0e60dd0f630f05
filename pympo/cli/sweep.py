"""`pympo sweep`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pympo.cli.options import POSITIVE, SEED, corpus_options, device_option, json_option
from pympo.cli.output import print_json, print_table, say
from pympo.cli.training_options import FROM_ZERO, RATE, stated, teacher_option, training_options
from pympo.errors import PympoError
from pympo.system.progress import remark

if TYPE_CHECKING:
    from pympo.study.grid import Trial
    from pympo.study.runner import Sweep


def _axis(*names: str, of: click.ParamType, metavar: str, help: str) -> Any:
    """An option whose values are separated by commas, or given by repeating it."""

    def split(context: click.Context, option: click.Parameter, texts: list[str]) -> tuple[Any, ...]:
        items = (item.strip() for text in texts for item in text.split(","))
        return tuple(of.convert(item, option, context) for item in items if item)

    return click.option(*names, multiple=True, callback=split, metavar=f"{metavar},…", help=help)


@click.command()
@click.option(
    "--preset",
    type=click.Choice(["paper"]),
    help="--recipe paper --dense --chi 4,8,16,32 --workflow scratch,finetune --data shakespeare. "
    "Other flags override it.",
)
@_axis("--chi", "chis", of=POSITIVE, metavar="N", help="The bonds of the MPO models.")
@click.option("--dense/--no-dense", default=None, help="Train the full dense model too.")
@_axis(
    "--workflow",
    "workflows",
    of=click.Choice(["scratch", "finetune"]),
    metavar="NAME",
    help="scratch (the default), or finetune: train the dense model, compress it and go on.",
)
@_axis(
    "--baseline",
    "baselines",
    of=click.Choice(["narrow", "low-rank"]),
    metavar="NAME",
    help="Models of each MPO model's size: narrow (dense) or low-rank.",
)
@_axis(
    "--recipe",
    "recipes",
    of=click.Choice(["tuned", "paper"]),
    metavar="NAME",
    help="tuned (the default) or paper.",
)
@_axis("--seed", "seeds", of=SEED, metavar="N", help="Default: 0.")
@_axis("--lr", "learning_rates", of=RATE, metavar="X", help="Default: the recipe's.")
@_axis("--weight-decay", "weight_decays", of=FROM_ZERO, metavar="X", help="Default: the recipe's.")
@click.option("--finetune-steps", type=POSITIVE, help="Default: a quarter of the steps.")
@teacher_option
@corpus_options
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path("runs", "sweep"),
    metavar="DIR",
    help="Gets a folder for each run. Default: runs/sweep.",
)
@click.option("--dry-run", is_flag=True, help="Only list the runs and estimate their time.")
@training_options
@device_option
@json_option
def sweep(
    preset: str | None,
    data: tuple[str, ...] | None,
    encoding: str | None,
    raw: bool,
    text_field: str | None,
    out: Path,
    dry_run: bool,
    device: str,
    as_json: bool,
    **options: Any,
) -> None:
    """Train a grid of models. The same command again resumes it."""
    if not (preset or options["chis"] or options["dense"]):
        raise click.UsageError("Say what to train: --chi N,N,…, --dense or --preset paper.")
    from dataclasses import fields

    from pympo.study.grid import PRESETS, Grid
    from pympo.study.runner import Sweep
    from pympo.system.devices import choose_device
    from pympo.text.sources import SHAKESPEARE
    from pympo.workflows.corpora import find_corpus

    flags = stated(options)
    axes = {each.name: flags.pop(each.name) for each in fields(Grid) if each.name in flags}
    grid = Grid(**(PRESETS[preset] if preset else {}) | axes, flags=flags)
    where = choose_device(device)
    data = SHAKESPEARE if preset and data is None else data
    corpus = find_corpus(
        None, data=data, encoding=encoding, raw=raw, text_field=text_field, may_fall_back=True
    )
    trials = grid.trials(corpus)
    runs = Sweep(out, trials, corpus, where)

    plan = _announce(runs, trials, quiet=as_json)
    if not dry_run:
        _finish(runs, trials)
    if as_json:
        print_json({"out": str(out), "runs": plan if dry_run else _outcomes(runs, trials)})
    elif not dry_run:
        rows = (
            [run["name"], f"{run['parameters']:,}", f"{run['loss']:.4f}", f"{run['accuracy']:.2%}"]
            for run in _outcomes(runs, trials)
        )
        say()
        print_table(["run", "parameters", "loss", "accuracy"], rows, text_columns=1)
        say(f"\nNext: {shlex.join(['pympo', 'report', str(out)])}")


def _announce(runs: "Sweep", trials: list["Trial"], quiet: bool) -> list[dict[str, Any]]:
    from pympo.system.progress import clock, track

    plan: list[dict[str, Any]] = []
    for trial in track(trials, "Timing each model"):
        steps = runs.steps_left(trial)
        left = {"steps_left": steps, "seconds_left": runs.seconds_for(trial, steps)}
        plan.append({"name": trial.name, **left})
    if not quiet:
        rows = ([p["name"], f"{p['steps_left']:,}", clock(p["seconds_left"])] for p in plan)
        print_table(["run", "steps left", "time"], rows, text_columns=1)
    finished, seconds = sum(map(runs.is_finished, trials)), sum(p["seconds_left"] for p in plan)
    remark(f"{finished} of {len(trials)} runs are finished. Estimated time: {clock(seconds)}.")
    return plan


def _finish(runs: "Sweep", trials: list["Trial"]) -> None:
    """A run that diverges, or that another sweep holds, does not keep the others waiting."""
    from pympo.runs.progress import train_with_progress

    pending = [trial for trial in trials if not runs.is_finished(trial)]
    for number, trial in enumerate(pending, start=1):
        remark(f"\nRun {number} of {len(pending)}: {trial.name}")
        try:
            if not runs.is_finished(trial):
                runs.finish(trial, lambda run: train_with_progress(run, "Repeat this command."))
        except PympoError as error:
            remark(f"Left unfinished. {error}")
    if left := [trial.name for trial in pending if not runs.is_finished(trial)]:
        raise PympoError(
            f"Unfinished, for the reasons above: {', '.join(left)}. "
            "The same command tries these again, and `pympo report` shows the others."
        )


def _outcomes(runs: "Sweep", trials: list["Trial"]) -> list[dict[str, Any]]:
    from pympo.study.summary import read_summary

    summaries = {trial.name: read_summary(runs.folder(trial).summary_file) for trial in trials}
    return [
        {"name": name, "parameters": run.parameters, **vars(run.score), "seconds": run.seconds}
        for name, run in summaries.items()
    ]
