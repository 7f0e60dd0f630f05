"""Cutting the text of a CSV or TSV file into rows, whatever its delimiter."""

import csv
import io
import re
from collections import Counter
from itertools import dropwhile
from typing import Any, NamedTuple

_DELIMITERS = "\t,;|"


class Row(NamedTuple):
    line: int
    """Where it starts, from 1."""
    cells: list[str]


def read_tables(text: str) -> list[list[Row]]:
    """The readings of `text` in which most rows have several columns, the most regular first.

    Empty rows and columns are left out, and so are a title and Excel's `sep=;` above the table.
    """
    declared = re.match(r'"?sep=(.)"?\n', text)
    body = "\n" + text[declared.end() :] if declared else text
    tables = [_read(body, delimiter) for delimiter in (declared[1] if declared else _DELIMITERS)]
    return sorted(
        (rows for rows in tables if _regularity(rows) > 0.5), key=_regularity, reverse=True
    )


def read_lines(text: str) -> list[Row]:
    """A table of one column: the lines that are not empty, without quotes around a whole one."""
    rows = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line:
            quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', line)
            rows.append(Row(number, [quoted[1].replace('""', '"') if quoted else line]))
    return rows


def _read(text: str, delimiter: str) -> list[Row]:
    """In many TSV files a quote is just a character. Taken for quoting, it would swallow rows."""
    literal = _parse(text, delimiter, quoting=csv.QUOTE_NONE)
    try:
        quoted = _parse(text, delimiter, strict=True, skipinitialspace=True)
    except csv.Error:  # a stray quote, or a space after a closing one
        quoted = literal if delimiter == "\t" else _parse(text, delimiter, skipinitialspace=True)
    has_swallowed = delimiter == "\t" and len(quoted) < len(literal) and _regularity(literal) == 1
    return literal if has_swallowed else quoted


def _parse(text: str, delimiter: str, **dialect: Any) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, **dialect)
    rows, line = [], 1
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    finally:
        csv.field_size_limit(limit)
    rows = list(dropwhile(lambda row: not any(row.cells[1:]), rows))
    used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell})
    return [Row(line, [cells[k] for k in used if k < len(cells)]) for line, cells in rows]


def _regularity(rows: list[Row]) -> float:
    """The share of the rows that have the commonest number of columns above one."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(widths.values()) / len(rows) if widths else 0
