"""`pympo eval`."""

import click

import pympo
from pympo.arguments.inference import EvaluateArguments
from pympo.cli.options import json_option, model_argument, takes
from pympo.cli.output import print_json, say


@click.command("eval")
@model_argument
@takes(EvaluateArguments)
@json_option
def evaluate(asked: EvaluateArguments, as_json: bool) -> None:
    """Score a model or its ONNX folder on a text, or on a classifier's CSV file.

    Language models and classifiers get a loss and an accuracy. An embedder is compared with its
    original, by neighbour recall and cosine, on a file with one text a line.
    A translator takes one source a line or a table of sources and targets, and a speech model a
    folder of clips.
    """
    from pympo.data.scoring import formatted

    score = pympo.evaluate(**vars(asked))
    if as_json:
        print_json({key: value for key, value in vars(score).items() if value is not None})
        return
    lines = {"corpus": f"{score.corpus} ({score.split})", **formatted(vars(score))}
    lines["rows" if score.rows else "tokens"] = f"{score.tokens:,}"
    for name, value in lines.items():
        say(f"{name:<{max(8, *map(len, lines))}}  {value}")
