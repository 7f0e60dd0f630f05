"""Cutting the text of a CSV or TSV file into rows, a row at a time.

Quoting follows RFC 4180. A row that breaks it is read with its quotes as plain characters, so a
stray quote never swallows the rows after it.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

from pympo import limits
from pympo.text.decoding import lines

ONE_COLUMN = "\x1f"
"""A delimiter that no text has."""
SAMPLE_ROWS = 1_000
"""The delimiter and the meaning of the columns are worked out from this many."""
_DELIMITERS = "\t;|,"  # the comma is last, since it may be a decimal one


class Row(NamedTuple):
    line: int
    """Where it starts, from 1."""
    cells: list[str]
    doubt: str = ""
    """What the user should know about its quotes."""


def likely_delimiters(pieces: Sequence[str]) -> list[str]:
    """Those that give most rows the same several columns, the most regular first."""
    if declared := _declared(next(lines(pieces))):
        return [declared]
    regularity = {each: _regularity(first_rows(pieces, each)) for each in _DELIMITERS}
    return sorted((d for d in _DELIMITERS if regularity[d] > 0.5), key=lambda d: -regularity[d])


def first_rows(pieces: Sequence[str], delimiter: str) -> list[Row]:
    return list(islice(read_rows(pieces, delimiter), SAMPLE_ROWS))


def read_rows(pieces: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, without the spaces around their cells."""
    numbered = _Rereadable(enumerate(lines(pieces), 1))
    for number, line in numbered:
        if number == 1 and _declared(line):
            continue
        cells, doubt = line.split(delimiter), ""
        if '"' in line:
            cells, doubt = _quoted(line, numbered, delimiter)
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(number, cells, doubt)


def read_lines(pieces: Iterable[str]) -> Iterator[Row]:
    """Plain text as one column: the lines that are not empty, without quotes around a whole one."""
    for number, line in enumerate(map(str.strip, lines(pieces)), 1):
        if line:
            quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', line)
            yield Row(number, [quoted[1].replace('""', '"') if quoted else line])


class _Rereadable:
    """Numbered lines, of which those that a stray quote took can be put back."""

    def __init__(self, source: Iterator[tuple[int, str]]) -> None:
        self._source = source
        self.returned: deque[tuple[int, str]] = deque()

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return self

    def __next__(self) -> tuple[int, str]:
        return self.returned.popleft() if self.returned else next(self._source)


def _quoted(line: str, following: _Rereadable, delimiter: str) -> tuple[list[str], str]:
    """The cells of the row that starts with `line`, and any doubt about them."""
    taken: list[tuple[int, str]] = []

    def onwards() -> Iterator[str]:
        yield line + "\n"
        for each in following:
            taken.append(each)
            yield each[1] + "\n"

    with suppress(csv.Error):
        cells = _parse(onwards(), delimiter)
        spanned = [line, *(text for _, text in taken)]
        are_rows = all(0 < text.count(delimiter) == len(cells) - 1 for text in spanned)
        if not (taken and are_rows):
            return cells, ""
        if delimiter != "\t":  # in many TSV files a quote is just a character
            return cells, f"a quoted text of {len(spanned)} lines that each look like a row"
    following.returned.extendleft(reversed(taken))
    without_spaces = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', line)
    for escape in (None, "\\"):
        with suppress(csv.Error):
            return _parse([without_spaces], delimiter, escapechar=escape), ""
    doubt = "" if delimiter == "\t" else "a stray quote, which is read as a plain character"
    return line.split(delimiter), doubt


def _parse(text: Iterable[str], delimiter: str, **more: Any) -> list[str]:
    with _cells_of_any_size():
        return next(
            csv.reader(text, delimiter=delimiter, strict=True, skipinitialspace=True, **more)
        )


@contextmanager
def _cells_of_any_size() -> Iterator[None]:
    before = csv.field_size_limit(limits.CORPUS_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _declared(line: str) -> str | None:
    """Excel's `sep=;` above a table."""
    declared = re.fullmatch(r'"?sep=([^"\s]|\t)"?', line)
    return declared[1] if declared else None


def _regularity(rows: list[Row]) -> float:
    """The share of the rows that have the commonest number of columns above one."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(widths.values()) / len(rows) if widths else 0
