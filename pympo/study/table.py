"""A table, as Markdown, CSV or HTML. In each, a cell's text stays text."""

import csv
import html
import re
from dataclasses import dataclass
from io import StringIO

from pympo.study.results import Spread

Cell = str | float | Spread | None


@dataclass(frozen=True)
class Column:
    heading: str
    number_format: str | None = None
    """None marks a column of text."""

    def show(self, cell: Cell) -> str:
        if isinstance(cell, Spread):
            deviation = "" if cell.deviation is None else f" ± {self.show(cell.deviation)}"
            return self.show(cell.mean) + deviation
        return "" if cell is None else format(cell, self.number_format or "")


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    caption: str
    columns: list[Column]
    rows: list[list[Cell]]

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    @property
    def shown_rows(self) -> list[list[str]]:
        return [
            [c.show(cell) for c, cell in zip(self.columns, row, strict=True)] for row in self.rows
        ]

    def markdown(self) -> str:
        rule = ["---:" if column.number_format else "---" for column in self.columns]
        rows = ([escape_markdown(cell) for cell in row] for row in self.shown_rows)
        return "\n".join(f"| {' | '.join(line)} |" for line in (self.headings, rule, *rows))

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            kinds = ("number" if column.number_format else "text" for column in self.columns)
            pairs = zip(kinds, map(html.escape, cells), strict=True)
            return "<tr>" + "".join(f'<{tag} class="{k}">{c}</{tag}>' for k, c in pairs) + "</tr>"

        body = "\n".join(line("td", row) for row in self.shown_rows)
        return (
            f"<table>\n<thead>{line('th', self.headings)}</thead>\n<tbody>{body}</tbody>\n</table>"
        )

    def records(self) -> list[dict[str, Cell]]:
        """The rows by heading. Nothing is rounded, and a deviation has a heading of its own."""
        records: list[dict[str, Cell]] = [{} for _ in self.rows]
        for record, row in zip(records, self.rows, strict=True):
            for heading, cell in zip(self.headings, row, strict=True):
                if isinstance(cell, Spread):
                    record |= {heading: cell.mean, f"{heading} deviation": cell.deviation}
                else:
                    record[heading] = cell
        return records

    def csv(self) -> str:
        records, text = self.records(), StringIO()
        rows = (map(_no_formula, record.values()) for record in records)
        csv.writer(text).writerows([records[0], *rows])
        return text.getvalue()


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", " ".join(text.split()))


def _no_formula(cell: Cell) -> Cell:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
