"""Printing results, on standard output."""

import json
from collections.abc import Iterable, Sequence

import click

from pympo.system.terminal import printable


def say(text: str = "") -> None:
    click.echo(printable(text))


def print_json(report: object) -> None:
    click.echo(json.dumps(report, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """The first `text_columns` columns are set left and the rest right. No cell is markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=1_000).print(table)  # a long row wraps; no figure is cut short
