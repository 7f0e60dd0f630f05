"""`pympo compress`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from pympo.cli.options import (
    POSITIVE,
    corpus_options,
    device_option,
    force_option,
    json_option,
    model_argument,
)
from pympo.cli.output import print_json, say
from pympo.cli.training_options import RATE
from pympo.system.progress import remark
from pympo.system.terminal import shell_command


@click.command()
@model_argument
@click.option("--chi", type=POSITIVE, metavar="N", help="The largest bond.")
@click.option("--tol", type=float, metavar="E", help="The relative error that sets the bonds.")
@click.option(
    "--budget",
    type=float,
    metavar="N",
    help="The most parameters of the whole model, or a fraction of them such as 0.5.",
)
@click.option(
    "--method",
    type=click.Choice(["svd", "als"]),
    help="svd is the paper's TT-SVD; als goes on to fit the layers' outputs on the training text. "
    "Default: als with --budget or --data, and svd otherwise.",
)
@click.option(
    "--target",
    "targets",
    metavar="PATTERN",
    multiple=True,
    help="Only the layers that match, such as 'mlp.*'. May be repeated.",
)
@corpus_options
@click.option(
    "--calibration-tokens",
    type=POSITIVE,
    metavar="N",
    help="Default: 32768 for a PicoGPT, and otherwise 16384.",
)
@click.option(
    "--heal",
    is_flag=True,
    help="Then fine-tune, with MODEL as the teacher: 2000 steps for a PicoGPT, and otherwise 64.",
)
@click.option(
    "--heal-steps", type=click.IntRange(min=0), default=0, metavar="N", help="Heal for N steps."
)
@click.option("--lr", type=RATE, help="The peak learning rate of healing.")
@click.option(
    "--bfloat16/--no-bfloat16",
    default=None,
    help="Heal under autocast, where the device has bfloat16 natively. "
    "Default: only a PicoGPT on a corpus does.",
)
@click.option("--resume", is_flag=True, help="Continue this command's interrupted healing.")
@click.option("--bits", type=int, metavar="8", help="Store the weights in a quarter of the bytes.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="The model file to write; a folder for a Hugging Face model.",
)
@force_option
@device_option
@json_option
def compress(model_path: str, out: Path, force: bool, as_json: bool, **flags: Any) -> None:
    """Make a model smaller, with MPOs and low rank.

    Without --data, a language model samples its own text to be calibrated and healed on. A text
    classifier takes a CSV or TSV file.
    """
    if (flags["budget"] is None) == (flags["chi"] is None and flags["tol"] is None):
        raise click.UsageError("Say how far to compress: --chi N, --tol E or --budget N.")
    remark(f"Opening {model_path}")
    from pympo.system.allocator import keep_freed_memory
    from pympo.workflows.compress import compress as compress_model
    from pympo.workflows.healer import Stopped

    keep_freed_memory()
    calibrates = flags["budget"] is not None or flags["data"] is not None
    flags["method"] = flags["method"] or ("als" if calibrates else "svd")
    flags |= {"data": flags["data"] or "auto", "targets": flags["targets"] or None}
    try:
        model = compress_model(model_path, out=out, overwrite=force, **flags)
    except Stopped as stop:
        remark("Stopped, and saved. To continue, repeat this command with --resume.")
        raise SystemExit(128 + stop.signal) from None
    if model is None:  # under torchrun, another process reports
        return
    if as_json:
        stages, layers = model.compression_stages, list(map(asdict, model.compression_report))
        report = {"out": str(out), "method": flags["method"], **[*stages.values()][-1]}
        print_json({**report, "stages": stages, "layers": layers})
    else:
        _print(model, model_path, out)


def _print(model: Any, teacher: str, out: Path) -> None:
    from pympo.cli.layers import print_layers
    from pympo.tasks import open_task

    task, stages = open_task(model), model.compression_stages
    print_layers(model.compression_report)
    say()
    for name, stage in stages.items():
        line = f"{name:<10} {stage['parameters']:>13,} parameters"
        line += f" {stage['bytes'] / 1e6:>9,.2f} MB" if "bytes" in stage else ""
        if stage.keys() - {"parameters", "bytes"}:
            line += f"   {stage.get('scored_on', 'held-out')} {task.summary(stage)}"
        say(line)
    say(f"Wrote {out}.")
    if not task.is_folder and "healed" not in stages:
        command = ["pympo", "train", "--from", str(out), "--teacher", teacher, "--steps", "2000"]
        command += [] if task.corpus else ["--data", "FILE"]
        say(f"Next: {shell_command(*command)}")
