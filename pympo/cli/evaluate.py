"""`pympo eval`."""

from typing import Any

import click

from pympo.cli.options import (
    corpus_options,
    device_option,
    json_option,
    label_option,
    model_argument,
)
from pympo.cli.output import print_json, say


@click.command("eval")
@model_argument
@corpus_options
@label_option
@click.option(
    "--split",
    type=click.Choice(["val", "train", "all"]),
    help="The held-out tenth (the default), the rest, or all of the data. "
    "Classifiers default to all.",
)
@click.option(
    "--original",
    metavar="MODEL",
    help="The model to compare with. Default, where there are no labels: the one it was made from.",
)
@device_option
@json_option
def evaluate(
    model_path: str,
    data: tuple[str, ...] | None,
    split: str | None,
    original: str | None,
    device: str,
    as_json: bool,
    **reading: Any,
) -> None:
    """Score a model on a text, or on a classifier's CSV file.

    Language models and classifiers get a loss and an accuracy. An embedder is compared with its
    original, by cosine and neighbour recall, on a file with one text a line.
    """
    from pympo.api.evaluate import evaluate
    from pympo.tasks.base import formatted

    score = evaluate(model_path, data, split, original=original, device=device, **reading)
    if as_json:
        print_json({key: value for key, value in vars(score).items() if value is not None})
        return
    lines = {"corpus": f"{score.corpus} ({score.split})", **formatted(vars(score))}
    lines["rows" if score.rows else "tokens"] = f"{score.tokens:,}"
    for name, value in lines.items():
        say(f"{name:<{max(8, *map(len, lines))}}  {value}")
