"""`pympo sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pympo.arguments.base import FROM_ZERO, POSITIVE, RATE, SEED
from pympo.arguments.shared import SITES
from pympo.arguments.train import NETWORK, TrainArguments
from pympo.cli.options import flags, json_option, stated
from pympo.cli.output import print_json, print_table, say
from pympo.system.progress import clock
from pympo.system.terminal import shell_command
from pympo.tensor.networks.description import NETWORKS

if TYPE_CHECKING:
    from pympo.study.sweep import PlannedRun

_SHARED = {"teacher", "data", "encoding", "raw", "text_field", "compile", "device", "threads"}
_SHARED |= {name for name, each in TrainArguments.declared() if each.stored}
_SHARED -= {"lr", "weight_decay", "sites", "budget", "low_rank"}  # axes, or set by a run's kind
"""The flags of `train` that apply to every run."""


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
@_axis("--chi", "chis", of=POSITIVE.flag["type"], metavar="N", help="The bonds of the MPO models.")
@click.option("--dense/--no-dense", default=None, help="Train the full dense model too.")
@click.option(
    "--mpo/--no-mpo", default=None, help="--no-mpo leaves out the MPO models, for baselines alone."
)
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
    "--network",
    "networks",
    of=NETWORK.flag["type"],
    metavar="NAME",
    help=f"Tensor networks of each MPO model's size: {', '.join(NETWORKS)}.",
)
@_axis(
    "--recipe",
    "recipes",
    of=click.Choice(["tuned", "paper"]),
    metavar="NAME",
    help="tuned (the default) or paper.",
)
@_axis("--seed", "seeds", of=SEED.flag["type"], metavar="N", help="Default: 0.")
@_axis("--lr", "learning_rates", of=RATE.flag["type"], metavar="X", help="Default: the recipe's.")
@_axis(
    "--weight-decay",
    "weight_decays",
    of=FROM_ZERO.flag["type"],
    metavar="X",
    help="Default: the recipe's.",
)
@click.option(
    "--finetune-steps", type=POSITIVE.flag["type"], help="Default: a quarter of the steps."
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path("runs", "sweep"),
    metavar="DIR",
    help="Gets a folder for each run. Default: runs/sweep.",
)
@click.option("--dry-run", is_flag=True, help="Only list the runs and estimate their time.")
@_axis(
    "--sites",
    of=SITES.flag["type"],
    metavar="N",
    help="The cores in each MPO that --modes does not name.",
)
@flags(TrainArguments, only=_SHARED)
@json_option
def sweep(out: Path, dry_run: bool, as_json: bool, **options: Any) -> None:
    """Train a grid of models. The same command again resumes it."""
    if not (options["preset"] or options["chis"] or options["dense"]):
        raise click.UsageError("Say what to train: --chi N,N,…, --dense or --preset paper.")
    from pympo.study.sweep import sweep
    from pympo.system.cpu import keep_freed_memory

    keep_freed_memory()

    def print_plan(plan: list["PlannedRun"]) -> None:
        if not as_json:
            rows = ([run.name, f"{run.steps_left:,}", clock(run.seconds_left)] for run in plan)
            print_table(["run", "steps left", "time"], rows, text_columns=1)

    outcome = sweep(out, dry_run=dry_run, on_plan=print_plan, **stated(options))
    runs: list[dict[str, Any]] = [
        {"name": name, "parameters": run.parameters, **vars(run.score), "seconds": run.seconds}
        for name, run in outcome.summaries.items()
    ]
    if as_json:
        print_json({"out": str(out), "runs": list(map(vars, outcome.plan)) if dry_run else runs})
    elif not dry_run:
        rows = (
            [run["name"], f"{run['parameters']:,}", f"{run['loss']:.4f}", f"{run['accuracy']:.2%}"]
            for run in runs
        )
        say()
        print_table(["run", "parameters", "loss", "accuracy"], rows, text_columns=1)
        say(f"\nNext: {shell_command('pympo', 'report', out)}")
