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
    label_option,
    model_argument,
    modes_option,
    sites_option,
)
from pympo.cli.output import print_json, print_table, resumable, say
from pympo.cli.training_options import RATE, tensorboard_option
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
    "--size",
    metavar="BYTES",
    help="The most bytes of the weights' file and of its ONNX export, such as 30MB.",
)
@click.option(
    "--bits",
    type=int,
    metavar="4|8",
    help="Round the weights to so many bits: alone, or with --budget or --size. "
    "With --chi or --tol, 8 rounds the saved file.",
)
@click.option(
    "--method",
    type=click.Choice(["svd", "als"]),
    help="svd is the paper's TT-SVD; als goes on to fit the layers' outputs on the training text. "
    "Default: svd with --chi or --tol and no --data, and als otherwise.",
)
@click.option(
    "--target",
    "targets",
    metavar="PATTERN",
    multiple=True,
    help="Only the layers that match, such as 'mlp.*'. May be repeated.",
)
@modes_option
@sites_option
@corpus_options
@label_option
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
@tensorboard_option
@click.option(
    "--dry-run", is_flag=True, help="Only calibrate, and print the estimated quality at each size."
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    help="The model file to write; a folder for a Hugging Face model.",
)
@force_option
@device_option
@json_option
def compress(model_path: str, out: Path | None, force: bool, as_json: bool, **flags: Any) -> None:
    """Make a model smaller, with MPOs, low rank and rounding.

    Without --data, a language model samples its own text to be calibrated and healed on. A text
    classifier takes a CSV or TSV file, and a sentence embedder a file with one text a line.
    """
    is_uniform = flags["chi"] is not None or flags["tol"] is not None
    goals = is_uniform + (flags["budget"] is not None) + (flags["size"] is not None)
    if goals > 1:
        raise click.UsageError("Give only one of --size, --budget, and --chi or --tol.")
    if not (goals or flags["bits"] is not None or flags["dry_run"]):
        raise click.UsageError(
            "Say how far to compress: --size 30MB, --budget N, --chi N, --tol E or --bits B."
        )
    if out is None and not flags["dry_run"]:
        raise click.UsageError("Missing option '--out'.")
    remark(f"Opening {model_path}")
    from pympo.api.compress import compress as compress_model
    from pympo.system.allocator import keep_freed_memory

    keep_freed_memory()
    calibrates = not is_uniform or flags["data"] is not None
    flags["method"] = flags["method"] or ("als" if calibrates else "svd")
    flags |= {"data": flags["data"] or "auto", "targets": flags["targets"] or None}
    with resumable():
        result = compress_model(model_path, out=out, overwrite=force, **flags)
    if result is None:  # under torchrun, another process reports
        return
    if flags["dry_run"]:
        _print_estimates(result, as_json)
    elif as_json:
        stages, layers = result.compression_stages, list(map(asdict, result.compression_report))
        report = {"out": str(out), "method": flags["method"], **[*stages.values()][-1]}
        print_json({**report, "stages": stages, "layers": layers})
    else:
        _print(result, model_path, str(out))


def _print_estimates(rows: list[Any], as_json: bool) -> None:
    from pympo.compression.size import megabytes

    if as_json:
        print_json({"estimates": list(map(asdict, rows))})
        return
    in_nats = rows[0].in_nats
    headings = ["model", "size", "KL divergence, nats" if in_nats else "relative squared error"]
    cells = ([row.label, megabytes(row.size), f"{row.loss_increase:.4f}"] for row in rows)
    print_table(headings, cells, text_columns=1)
    effect = "The loss rises by about that much" if in_nats else "A cosine falls by about half that"
    say(f"\nThese are estimates, and large ones are rough. {effect}. Nothing was written.")


def _print(model: Any, teacher: str, out: str) -> None:
    from pympo.cli.layers import print_layers
    from pympo.compression.size import megabytes
    from pympo.tasks import open_task
    from pympo.training.distillation import is_rounded

    task, stages = open_task(model), model.compression_stages
    print_layers(model.compression_report)
    say()
    for name, stage in stages.items():
        line = f"{name:<10} {stage['parameters']:>13,} parameters"
        line += f" {megabytes(stage['bytes']):>10}" if "bytes" in stage else ""
        if summary := task.summary(stage):
            line += f"   {stage.get('scored_on', 'held-out')} {summary}"
        say(line)
    say(f"Wrote {out}.")
    if not task.is_folder and "healed" not in stages and not is_rounded(model):
        command = ["pympo", "train", "--from", out, "--teacher", teacher, "--steps", "2000"]
        command += [] if task.corpus else ["--data", "FILE"]
        say(f"Next: {shell_command(*command)}")
