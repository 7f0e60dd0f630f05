"""How earlier releases read a corpus, so that the runs that they stored can reopen theirs.

They guessed encodings, and read CSV files, and at first JSON files too, as plain text. A reading
from here is used only if it gives the hash that the run recorded, so no guess can do harm.
"""

import codecs
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

from pympo.data.reader import Reader
from pympo.data.sources import Document, is_binary
from pympo.data.tables import JSON_LINES, has_suffix, is_json, read_json

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def legacy_readers(
    encoding: str | None, raw: bool, text_field: str | None, documents: int
) -> list[Reader]:
    ways = (False, True) if text_field else (False,)
    return [_LegacyReader(encoding, raw, text_field, documents > 1, way) for way in ways]


@dataclass
class _LegacyReader(Reader):
    """Without a `text_field`, every file is plain text."""

    has_several_files: bool = False
    only_json_lines: bool = False

    def encoding_of(self, data: bytes) -> str | None:
        if self.encoding and not self.has_several_files:
            return self.encoding
        if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
            return marked
        if not self.encoding:
            head = data[: 2**18]
            even, odd = head[::2].count(0), head[1::2].count(0)
            rest = head.replace(b"\0", b"")
            has_strays = "\ufffd" not in rest.decode(errors="replace") and not is_binary(rest, None)
            if max(even, odd) > max(10 * min(even, odd), len(head) / (4 if has_strays else 200)):
                return "utf-16-be" if even > odd else "utf-16-le"
        with suppress(UnicodeError):
            if not data.decode().isascii():
                return "utf-8"
        return self.encoding or "windows-1252"

    def leaves_out(self, document: Document, data: bytes, encoding: str | None) -> bool:
        return not document.is_named and is_binary(data, encoding)

    def records_of(self, document: Document, stream: TextIO) -> Iterator[str] | None:
        name, field = document.name, self.text_field
        if field is None or has_suffix(name, ".txt") or not is_json(stream, name):
            return None
        if self.only_json_lines and not has_suffix(name, *JSON_LINES):
            first = None
            with suppress(ValueError, RecursionError):
                first = json.loads(next(filter(str.strip, stream), ""), strict=False)
            stream.seek(0)
            if not (isinstance(first, dict) and (document.is_piped or field in first)):
                return None
        rows = read_json(stream, name, field).rows
        return ("" if row.fields.get(field, "") is None else row.text(field) for row in rows)
