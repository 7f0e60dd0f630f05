"""Compress GPT-2 to a budget, and write it and its rivals into docs/compression.md."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from benchmarks import compress_gpt2, report
from benchmarks.pretrained import Workshop, work_option

from pympo.errors import PympoError

SECTIONS: dict[str, Any] = {"compress-gpt2": compress_gpt2}
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_DOCS = Path(__file__).resolve().parents[1] / "docs"


@click.command(help=f"{__doc__} Models are hub names or folders.")
@click.option(
    "--wikitext", type=_FILE, help="WikiText-2's raw test split. Without it, only render."
)
@click.option("--gpt2", default="openai-community/gpt2", show_default=True)
@click.option("--distilgpt2", default="distilbert/distilgpt2", show_default=True)
@click.option("--windows", type=click.IntRange(min=1), default=20, show_default=True)
@work_option("pretrained")
def main(wikitext: Path | None, gpt2: str, distilgpt2: str, windows: int, work: Path) -> None:
    ((name, section),) = SECTIONS.items()
    try:
        if wikitext:
            measure = partial(section.measure, Workshop(work), gpt2, distilgpt2, wikitext, windows)
            report.record(name, SimpleNamespace(measure=measure), _DOCS)
        click.echo(report.publish(name, section, _DOCS, "scripts/pretrained.py"))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
