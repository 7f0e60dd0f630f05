"""CSV, TSV and JSON files as rows of named fields, read by the standard library's parsers."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple, TextIO

from pympo import limits
from pympo.data.columns import CHATS, folded, usual_names
from pympo.errors import InputError, option
from pympo.system.progress import remark

JSON_LINES = (".jsonl", ".ndjson")
_DELIMITERS = "\t;|,"
_ONE_COLUMN = "\x1f"  # a delimiter that no text has
_HEADER_LINES = 20  # the header is among this many first lines
_SAMPLED_RECORDS = 1_000  # the fields of these first records are a JSON file's columns
_JSON_SPACE = re.compile("[ \t\r\n\ufeff\x1a]*")  # joined files keep their marks and Ctrl-Z
_JSON_OPENING = re.compile(
    r'\s*(\[\s*)*(\{\s*"(\\.|[^"\\\n])*"\s*:|(?<=[\[\s])"(\\.|[^"\\\n])*"\s*[,\]])'
)
_TOTALS = re.compile(r"[-\d., ]*(grand )?totals?:? [-\d., ]*", re.IGNORECASE)
_SURROGATE = re.compile("[\ud800-\udfff]")


class Row(NamedTuple):
    place: str
    """For messages, such as "Line 7 of reviews.csv"."""
    fields: dict[str, Any]

    def text(self, column: str) -> str:
        if not isinstance(text := self.fields.get(column), str):
            raise InputError(
                f"{self.place} has no text in {column!r}; "
                f"mend it, or name another field with {option('text_field')}."
            )
        if not text.isascii() and (half := _SURROGATE.search(text)):
            raise InputError(f"{self.place} has half a character, {half[0]!a}; remove it.")
        return text


class Table(NamedTuple):
    columns: list[str]
    rows: Iterator[Row]


def has_suffix(name: str, *suffixes: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(suffixes)


def read_table(
    stream: TextIO,
    name: str,
    text_field: str | None,
    label_field: str | None = None,
    known: Iterable[str] = (),
) -> Table | None:
    """None for plain text: a file that has no table's suffix, header or JSON.

    A header is recognised by the usual names, the fields and any `known` names.
    """
    if is_json(stream, name):
        return read_json(stream, name, text_field or "text")
    names = usual_names(text_field, label_field, *known)
    head = [stream.readline(2**16) for _ in range(_HEADER_LINES)]
    stream.seek(0)
    if has_suffix(name, ".csv", ".tsv"):
        return _read_csv(stream, name, _find_header(head, names))
    header = _find_header(head[:1], names)
    is_named = text_field and folded(text_field) in map(folded, header.cells)
    return _read_csv(stream, name, header) if header.known > 1 or is_named else None


def is_json(stream: TextIO, name: str) -> bool:
    """By its suffix, or because it opens like an object or an array of objects or strings."""
    head = stream.read(2**18)
    stream.seek(0)
    opens_so = head.lstrip().startswith(("{", "[")) and _JSON_OPENING.match(head) is not None
    return opens_so or has_suffix(name, ".json", *JSON_LINES)


def read_json(stream: TextIO, name: str, field: str) -> Table:
    """JSON Lines, an array, or one object that holds the records.

    A bare string is a record's `field`, and an inner object's fields are named "outer.inner".
    """

    def row(place: str, record: Any) -> Row:
        if isinstance(record, str):
            return Row(place, {field: record})
        if not isinstance(record, dict):
            raise InputError(f'{place} is not a JSON object; write it as {{"{field}": ...}}.')
        inner = ((key, value) for key, value in record.items() if isinstance(value, dict))
        return Row(
            place, {f"{key}.{k}": v for key, each in inner for k, v in each.items()} | record
        )

    values = _json_values(stream.read(), name)
    first = list(islice(values, 2))
    if len(first) == 1 and (records := _inner_records(first[0][1], field)) is not None:
        first = [(f"Record {number} of {name}", each) for number, each in enumerate(records, 1)]
    rows = (row(*each) for each in chain(first, values))
    if not (sample := list(islice(rows, _SAMPLED_RECORDS))):
        raise InputError(f"{name} is empty; name a file with records in it.")
    keys = (k for each in sample for k, v in each.fields.items() if not isinstance(v, dict))
    return Table(list(dict.fromkeys(keys)), chain(sample, rows))


def _json_values(text: str, name: str) -> Iterator[tuple[str, Any]]:
    """Values one after another, with their places. An array's items come one at a time."""

    def after_space(position: int) -> int:
        return space.end() if (space := _JSON_SPACE.match(text, position)) else position

    decoder, in_array = json.JSONDecoder(strict=False), False
    position, previous, line, number = after_space(0), 0, 1, 0
    while position < len(text) or in_array:
        if text.startswith("]" if in_array else "[", position):
            position, in_array = after_space(position + 1), not in_array
            continue
        line, previous = line + text.count("\n", previous, position), position
        try:
            value, end = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"What starts on line {line} of {name} is not JSON ({error}); "
                "mend it, or rename the file to .txt to read it as plain text."
            ) from error
        number += 1
        yield f"Record {number} of {name}" if in_array else f"Line {line} of {name}", value
        position = after_space(end)
        if text.startswith(",", position):
            position = after_space(position + 1)


def _inner_records(value: Any, field: str) -> Iterable[Any] | None:
    """The records in a lone object, as pandas and others write them, or None if it is one."""
    if not isinstance(value, dict) or not value or isinstance(value.get(field), str):
        return None
    arrays = {key: each for key, each in value.items() if isinstance(each, list)}
    of_objects = {key: each for key, each in arrays.items() if each and isinstance(each[0], dict)}
    if any(key in CHATS and field not in each[0] for key, each in of_objects.items()):
        return None
    if {"columns", "data"} <= arrays.keys() and all(isinstance(r, list) for r in value["data"]):
        return (dict(zip(map(str, value["columns"]), row, strict=False)) for row in value["data"])
    if len(arrays) == len(value) > 1 and len(set(map(len, arrays.values()))) == 1:
        return (dict(zip(value, row, strict=True)) for row in zip(*arrays.values(), strict=True))
    if all(isinstance(each, dict) for each in value.values()):
        index = dict.fromkeys(key for each in value.values() for key in each)
        if field not in value and not all(map(str.isdigit, index)):
            return value.values()
        return ({name: column.get(key) for name, column in value.items()} for key in index)
    if len(candidates := list((of_objects or arrays).values())) == 1:
        return candidates[0] if of_objects or len(value) == 1 or field in arrays else None
    return None


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    known: int
    """How many of the cells are usual names."""


def _find_header(lines: list[str], names: set[str]) -> _Header:
    """The first line with two usual names, or else the first with one or with several cells.

    The header settles the delimiter, so a decimal comma below it is never taken for one.
    """

    def header(number: int, line: str, delimiter: str) -> _Header:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        known = sum(folded(cell) in names for cell in cells)
        delimiter = delimiter if cells[1:] else _ONE_COLUMN
        return _Header(number, delimiter, [cell.strip() for cell in cells], known)

    def rank(each: _Header) -> tuple[int, ...]:
        filled = sum(map(bool, each.cells))
        is_likely = each.known > 0 or filled > 1
        by_line = each.known > 1, is_likely, filled > 0, -each.line
        return *by_line, each.known, each.delimiter == "\t", len(each.cells)

    numbered = enumerate(lines, 1)
    return max((header(k, line, d) for k, line in numbered for d in _DELIMITERS), key=rank)


def _read_csv(stream: TextIO, name: str, header: _Header) -> Table:
    """It leaves out a title, empty rows, repeats of the header, and spaces around cells."""
    columns = header.cells
    if not any(columns):
        raise InputError(f"{name} is empty; name a file with a header and rows.")
    least = 1 + max(k for k, column in enumerate(columns) if column)

    def rows() -> Iterator[Row]:
        if header.line > 1:
            remark(f"The header of {name} is line {header.line}; the lines above it are left out.")
        last: list[str] = []
        for line, cells in _cells(stream, name, header):
            cells = [cell.lstrip("\ufeff").strip() for cell in cells]
            if not any(cells) or cells == columns:
                continue
            if len(cells) < least or any(cells[len(columns) :]):
                raise InputError(
                    f"Line {line} of {name} does not have the header's {least} columns, but "
                    f"{len(cells)}; mend it, or put its text in quotes."
                )
            yield Row(f"Line {line} of {name}", dict(zip(columns, cells, strict=False)))
            last = cells
        if _TOTALS.fullmatch(" ".join([*last, ""])) and last[1:]:
            raise InputError(f"The last row of {name} holds totals; remove it.")

    return Table(columns, rows())


def _cells(stream: TextIO, name: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with the line where it starts. Quotes follow RFC 4180.

    Many TSV files do not escape their quotes. So if every line has the header's number of tabs,
    each line is a row, and one that breaks the rules of quoting is split at its tabs.
    """

    def body() -> Iterator[str]:
        stream.seek(0)
        return islice(stream, header.line, None)

    def parse(lines: Iterable[str]) -> Any:
        return csv.reader(lines, delimiter=header.delimiter, strict=True, skipinitialspace=True)

    tabs, line = len(header.cells) - 1, header.line + 1
    limit = csv.field_size_limit(limits.CORPUS_BYTES)
    try:
        if header.delimiter == "\t" and all(t.count("\t") == tabs for t in body() if t.strip()):
            for number, text in enumerate(body(), line):
                cells = text.split("\t")
                with suppress(csv.Error):
                    cells = next(parse([text]))
                yield number, cells
            return
        for cells in (reader := parse(body())):
            yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {name} has a stray quote ({error}); put the whole text in quotes, "
            "and double each quote inside it."
        ) from error
    finally:
        csv.field_size_limit(limit)
