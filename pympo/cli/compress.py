"""`pympo compress`."""

from dataclasses import asdict
from typing import Any

import click

import pympo
from pympo.arguments.compress import CompressArguments
from pympo.cli.options import json_option, model_argument, takes
from pympo.cli.output import print_json, print_table, say
from pympo.system.progress import remark
from pympo.system.terminal import shell_command


@click.command()
@model_argument
@takes(CompressArguments)
@json_option
def compress(asked: CompressArguments, as_json: bool) -> None:
    """Make a model smaller, with MPOs, low rank and rounding.

    Without --data, a language model samples its own text to be calibrated and healed on. A text
    classifier takes a CSV or TSV file, and a sentence embedder a file with one text a line.
    A translator takes one source a line or a table of sources and targets, and a speech model a
    folder of clips.
    """
    if asked.out is None and not asked.dry_run:
        raise click.UsageError("Missing option '--out'.")
    remark(f"Opening {asked.model}")
    from pympo.system.cpu import keep_freed_memory

    keep_freed_memory()
    result = pympo.compress(**vars(asked))
    if result is None:  # under torchrun, another process reports
        return
    if asked.dry_run:
        _print_estimates(result, as_json)
    elif as_json:
        stages, layers = result.compression_stages, list(map(asdict, result.compression_report))
        report = {"out": str(asked.out), "method": asked.method, **[*stages.values()][-1]}
        print_json({**report, "stages": stages, "layers": layers})
    else:
        _print(result, asked.model, str(asked.out))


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
    from pympo.data.scoring import score_line
    from pympo.training.distillation import is_rounded

    stages = model.compression_stages
    print_layers(model.compression_report)
    say()
    for name, stage in stages.items():
        line = f"{name:<10} {stage['parameters']:>13,} parameters"
        line += f" {megabytes(stage['bytes']):>10}" if "bytes" in stage else ""
        if summary := score_line(stage):
            line += f"   {stage.get('scored_on', 'held-out')} {summary}"
        say(line)
    say(f"Wrote {out}.")
    if isinstance(model, pympo.PicoGPT) and "healed" not in stages and not is_rounded(model):
        command = ["pympo", "train", "--from", out, "--teacher", teacher, "--steps", "2000"]
        command += [] if model.corpus else ["--data", "FILE"]
        say(f"Next: {shell_command(*command)}")
