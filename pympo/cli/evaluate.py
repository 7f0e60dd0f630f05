"""`pympo eval`."""

import click

from pympo.cli.options import corpus_options, device_option, json_option, model_argument
from pympo.cli.output import print_json, say


@click.command("eval")
@model_argument
@corpus_options
@click.option(
    "--split",
    type=click.Choice(["val", "train", "all"]),
    help="The last tenth of the text (the default), the rest, or all of it. "
    "Of a classifier's file: every tenth row, the rest, or all of them (the default).",
)
@device_option
@json_option
def evaluate(
    model_path: str,
    data: tuple[str, ...] | None,
    encoding: str | None,
    raw: bool,
    text_field: str | None,
    split: str | None,
    device: str,
    as_json: bool,
) -> None:
    """Measure a language model's loss and accuracy on a text, or a classifier's on a CSV file."""
    from pympo.workflows.evaluate import evaluate

    score = evaluate(
        model_path, data, split, encoding=encoding, raw=raw, text_field=text_field, device=device
    )
    if as_json:
        print_json({key: value for key, value in vars(score).items() if value is not None})
        return
    say(f"corpus    {score.corpus} ({score.split})")
    say(f"loss      {score.loss:.4f}")
    say(f"accuracy  {score.accuracy:.2%}")
    say(f"rows      {score.rows:,}" if score.rows else f"tokens    {score.tokens:,}")
