"""JSON Lines: one object on each line, with the text in one of its fields."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from pympo.errors import InputError, option
from pympo.text.decoding import lines
from pympo.text.sources import Document

DEFAULT_FIELD = "text"
_SURROGATE = re.compile("[\ud800-\udfff]")
_BLANK = " \t\ufeff\x1a"  # marks are left where files were joined, and Ctrl-Z where DOS ended one


def is_json_lines(document: Document, pieces: Iterable[str], field: str) -> bool:
    """By its suffix, or else by its first line. A .txt file never is."""
    name = document.name.lower().removesuffix(".gz")
    if name.endswith((".jsonl", ".ndjson", ".txt")):
        return not name.endswith(".txt")
    pieces = iter(pieces)
    head = next(pieces, "").lstrip()
    if not head.startswith("{"):
        return False
    try:
        first = json.loads(next(lines(piece for part in ([head], pieces) for piece in part)))
    except (ValueError, RecursionError):
        return False
    return document.is_piped or field in first


def read_field(pieces: Iterable[str], name: str, field: str) -> Iterator[str]:
    """The text of each line. Blank lines, and lines whose field is null, have none."""
    for number, line in enumerate(lines(pieces), start=1):
        if line := line.strip(_BLANK):
            yield _text(line, field, f"Line {number} of {name}")


def _text(line: str, field: str, where: str) -> str:
    try:
        record: Any = json.loads(line, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{where} is not JSON ({getattr(error, 'msg', error)}); "
            "mend it, or rename the file to .txt to read it as plain text."
        ) from error
    if not isinstance(record, dict):
        raise InputError(f"{where} is not a JSON object; write it as {{{json.dumps(field)}: ...}}.")
    if not isinstance(text := record.get(field, ...), str | None):
        others = [repr(key) for key, value in record.items() if isinstance(value, str)]
        raise InputError(
            f"{where} has no text in a field {field!r}; name the field with {option('text_field')}"
            + (f". It has text in {', '.join(others[:8])}." if others else ".")
        )
    if text and not text.isascii() and (half := _SURROGATE.search(text)):
        raise InputError(f"{where} has half a character, \\u{ord(half[0]):04x}; remove it.")
    return text or ""
