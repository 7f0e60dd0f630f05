"""The records of a JSON file, in any of the shapes in which tools save a table or a list of texts.

Those are JSON Lines, an array, objects one after another, an object around one array, and the
objects of columns or of rows that pandas writes. A record is an object or a bare string.
"""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from pympo.errors import InputError, option
from pympo.text.decoding import lines

DEFAULT_FIELD = "text"
LINE_SUFFIXES = (".jsonl", ".ndjson")
_SURROGATE = re.compile("[\ud800-\udfff]")
_BLANK = " \t\ufeff\x1a"  # marks are left where files were joined, and Ctrl-Z where DOS ended one
_SPACE = re.compile(f"[{_BLANK}\r\n]*")
_OPENING = re.compile(
    r'\s*(\[\s*)*(\{\s*"(\\.|[^"\\\n])*"\s*:|(?<=[\[\s])"(\\.|[^"\\\n])*"\s*[,\]])'
)
_DECODER = json.JSONDecoder(strict=False)


class Record(NamedTuple):
    unit: str
    """"Line" or "Record"."""
    number: int
    value: Any

    def place(self, name: object) -> str:
        return f"{self.unit} {self.number} of {name}"


def has_suffix(name: str, *suffixes: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(suffixes)


def looks_like_json(head: str) -> bool:
    """Whether a text opens like an object, or like an array of objects or strings."""
    return head.lstrip().startswith(("{", "[")) and _OPENING.match(head) is not None


def is_json(name: str, pieces: Iterable[str]) -> bool:
    """By its suffix, or else by how it opens. A .txt file never is."""
    if has_suffix(name, ".json", ".txt", *LINE_SUFFIXES):
        return not has_suffix(name, ".txt")
    return looks_like_json("".join(islice(pieces, 2)))


def has_field_in_first_line(pieces: Iterable[str], field: str | None) -> bool:
    """Whether the first line is a whole object, with that field unless `field` is None."""
    first = _parsed(next(filter(None, map(str.strip, lines(pieces))), ""))
    return isinstance(first, dict) and (field is None or field in first)


def read_records(pieces: Iterable[str], name: str, field: str) -> Iterator[Record]:
    """`field` tells a file that is one record from an object that holds the records."""
    values = _values(pieces, name)
    first = list(islice(values, 2))
    if len(first) == 1 and (inner := _inner_records(first[0].value, field)) is not None:
        return (Record("Record", number, value) for number, value in enumerate(inner, 1))
    return chain(first, values)


def read_field(pieces: Iterable[str], name: str, field: str) -> Iterator[str]:
    """The text of each record, which is empty if its field is null."""
    for record in read_records(pieces, name, field):
        if not isinstance(record.value, dict | str):
            raise InputError(
                f"{record.place(name)} is not a JSON object; "
                f"write it as {{{json.dumps(field)}: ...}}."
            )
        fields = flattened(record.value, field)
        if not isinstance(text := fields.get(field, ...), str | None):
            others = [repr(key) for key, value in fields.items() if isinstance(value, str)]
            raise InputError(
                f"{record.place(name)} has no text in a field {field!r}; "
                f"name the field with {option('text_field')}"
                + (f". It has text in {', '.join(others[:8])}." if others else ".")
            )
        yield require_whole_characters(text or "", record, name)


def flattened(value: dict[str, Any] | str, field: str) -> dict[str, Any]:
    """A record's fields, and those of the objects right inside it as "outer.inner"."""
    if isinstance(value, str):
        return {field: value}
    nested = ((key, inner) for key, inner in value.items() if isinstance(inner, dict))
    return {f"{key}.{k}": v for key, inner in nested for k, v in inner.items()} | value


def require_whole_characters(text: str, record: Record, name: object) -> str:
    if not text.isascii() and (half := _SURROGATE.search(text)):
        raise InputError(
            f"{record.place(name)} has half a character, \\u{ord(half[0]):04x}; remove it."
        )
    return text


def _values(pieces: Iterable[str], name: str) -> Iterator[Record]:
    """JSON Lines are read a line at a time. Any other shape needs the whole text."""
    numbered = ((k, line.strip(_BLANK)) for k, line in enumerate(lines(pieces), 1))
    start, first = next(((k, line) for k, line in numbered if line), (0, ""))
    if first.startswith("[") or _parsed(first) is None:
        rest = (line for _, line in numbered)
        yield from _in_document("\n".join(chain([""] * (start - 1), [first], rest)), name)
        return
    for number, line in chain([(start, first)], numbered):
        try:
            if line:
                yield Record("Line", number, _DECODER.decode(line))
        except (ValueError, RecursionError) as error:
            raise _not_json(f"Line {number} of {name}", error) from error


def _in_document(text: str, name: str) -> Iterator[Record]:
    """Values one after another. An array gives its items, parsed one by one to spare memory."""

    def after_space(position: int) -> int:
        return space.end() if (space := _SPACE.match(text, position)) else position

    position, number, in_array = after_space(0), 0, False
    try:
        while position < len(text) or in_array:
            if text.startswith("]" if in_array else "[", position):
                position, in_array = after_space(position + 1), not in_array
                continue
            value, end = _DECODER.raw_decode(text, position)
            yield Record("Record", number := number + 1, value)
            position = after_space(end)
            if text.startswith(",", position):
                position = after_space(position + 1)
    except (ValueError, RecursionError) as error:
        where = f"Line {error.lineno} of {name}" if hasattr(error, "lineno") else name
        raise _not_json(where, error) from error


def _inner_records(value: Any, field: str) -> Iterable[Any] | None:
    """The records that a lone object holds, or None if it is one itself."""
    if not isinstance(value, dict) or not value or isinstance(value.get(field), str):
        return None
    arrays = {key: each for key, each in value.items() if isinstance(each, list)}
    if {"columns", "data"} <= arrays.keys() and all(isinstance(r, list) for r in value["data"]):
        return (dict(zip(map(str, value["columns"]), row, strict=False)) for row in value["data"])
    if len(arrays) == len(value) > 1 and len(set(map(len, arrays.values()))) == 1:
        return (dict(zip(value, row, strict=True)) for row in zip(*arrays.values(), strict=True))
    if all(isinstance(each, dict) for each in value.values()):
        index = dict.fromkeys(key for each in value.values() for key in each)
        if field not in value and not all(map(str.isdigit, index)):
            return value.values()
        return ({name: column.get(key) for name, column in value.items()} for key in index)
    of_objects = [each for each in arrays.values() if each and isinstance(each[0], dict)]
    if len(candidates := of_objects or list(arrays.values())) == 1:
        return candidates[0] if of_objects or len(value) == 1 or field in arrays else None
    return None


def _parsed(line: str) -> Any:
    try:
        return _DECODER.decode(line)
    except (ValueError, RecursionError):
        return None


def _not_json(where: str, error: Exception) -> InputError:
    return InputError(
        f"{where} is not JSON ({getattr(error, 'msg', error)}); "
        "mend it, or rename the file to .txt to read it as plain text."
    )
