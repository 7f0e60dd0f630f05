"""`pympo eval`."""

from pathlib import Path

import click

from pympo.cli.options import corpus_options, device_option, json_option, model_argument
from pympo.cli.output import print_json, say


@click.command("eval")
@model_argument
@corpus_options
@click.option(
    "--split",
    type=click.Choice(["val", "train", "all"]),
    default="val",
    help="The last tenth of the text (the default), the rest, or all of it.",
)
@device_option
@json_option
def evaluate(
    model_path: Path,
    data: tuple[str, ...] | None,
    encoding: str | None,
    raw: bool,
    text_field: str | None,
    split: str,
    device: str,
    as_json: bool,
) -> None:
    """Measure a model's loss and accuracy on a text."""
    from pympo.system.devices import choose_device
    from pympo.workflows.corpora import find_corpus
    from pympo.workflows.language_models import open_language_model

    model = open_language_model(model_path, choose_device(device))
    corpus = find_corpus(model.corpus, data=data, encoding=encoding, raw=raw, text_field=text_field)
    score = model.score(model.tokens(corpus, split))
    if as_json:
        print_json({**vars(score), "split": split, "corpus": corpus.record.name})
        return
    say(f"corpus    {corpus.record.name} ({split})")
    say(f"loss      {score.loss:.4f}")
    say(f"accuracy  {score.accuracy:.2%}")
    say(f"tokens    {score.tokens:,}")
