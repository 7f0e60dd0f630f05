"""Compress GPT-2 and a classifier, and write them and their rivals into docs/compression.md."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from benchmarks import compress_classifier, compress_gpt2, report
from benchmarks.pretrained import Workshop

from pympo.errors import PympoError

SECTIONS: dict[str, Any] = {
    "compress-gpt2": compress_gpt2,
    "compress-classifier": compress_classifier,
}
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_DOCS = Path(__file__).resolve().parents[1] / "docs"


@click.command(help=f"{__doc__} Models are hub names or folders.")
@click.option("--wikitext", type=_FILE, help="WikiText-2's raw test split, for GPT-2.")
@click.option("--sst2", type=_FILE, nargs=2, help="SST-2's training and development rows.")
@click.option("--gpt2", default="openai-community/gpt2", show_default=True)
@click.option("--distilgpt2", default="distilbert/distilgpt2", show_default=True)
@click.option("--classifier", default="distilbert/distilbert-base-uncased-finetuned-sst-2-english")
@click.option("--windows", type=click.IntRange(min=1), default=20, show_default=True)
@click.option(
    "--work",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs/pretrained",
    show_default=True,
    help="Keeps the models and figures that are finished. Name another to measure afresh.",
)
def main(
    wikitext: Path | None,
    sst2: tuple[Path, Path] | None,
    gpt2: str,
    distilgpt2: str,
    classifier: str,
    windows: int,
    work: Path,
) -> None:
    arguments = {
        "compress-gpt2": wikitext and (gpt2, distilgpt2, wikitext, windows),
        "compress-classifier": sst2 and (classifier, *sst2),
    }
    try:
        for name, section in SECTIONS.items():
            if given := arguments[name]:
                measure = partial(section.measure, Workshop(work), *given)
                report.record(name, SimpleNamespace(measure=measure), _DOCS)
            if given or not (wikitext or sst2):
                click.echo(report.publish(name, section, _DOCS, "scripts/pretrained.py"))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
