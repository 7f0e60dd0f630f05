"""From the documents of a corpus to one clean text, and to the records in it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TextIO

from pympo.data.chats import Chat, text_or_chat
from pympo.data.columns import listed, text_columns
from pympo.data.sources import Document, is_binary, normalise, open_text, require_size, require_text
from pympo.data.tables import JSON_LINES, has_suffix, is_json, read_table
from pympo.errors import InputError

_PIECE = 2**18  # characters that are decoded at once, so that memory stays small


@dataclass
class Reader:
    """The options for reading, and what reading has found besides the text."""

    encoding: str | None = None
    raw: bool = False
    text_field: str | None = None

    records: list[str | Chat] = field(default_factory=list, init=False)
    """The rows of the tables."""
    plain: list[range] = field(default_factory=list, init=False)
    """Where each of the other files is in the text."""
    skipped: list[str] = field(default_factory=list, init=False)
    """Files of a folder or a pattern that are binary, or tables without texts."""
    remarks: list[str] = field(default_factory=list, init=False)
    length: int = field(default=0, init=False)
    _is_line_open: bool = field(default=False, init=False)

    def read(self, documents: Sequence[Document]) -> Iterator[str]:
        """Yield the text in pieces. Each file and each record starts on a new line."""
        size = 0
        for document in documents:
            data = document.read()
            require_size(size := size + len(data), "the corpus")
            if document.is_named:
                require_text(data, document.name, self.encoding)
            elif is_binary(data, self.encoding):
                self.skipped.append(document.name)
                continue
            with open_text(data, document.name, self.encoding, self.raw) as stream:
                yield from self._read_document(document, stream)

    def join(self, texts: Iterable[str]) -> Iterator[str]:
        """Yield texts that are already decoded as one plain text, each starting on a new line."""
        for text in texts:
            yield from self._passage([self._clean(text)])
        self.plain.append(range(self.length))

    def _records_of(self, document: Document, stream: TextIO) -> Iterator[str | Chat] | None:
        """None for plain text, which a .txt file always is."""
        name = document.name
        if has_suffix(name, ".txt"):
            if is_json(stream, name):
                self.remarks.append(f"{name} is read as plain text; if it is JSON, name it .json.")
            return None
        if (table := read_table(stream, name, self.text_field)) is None:
            return None
        columns = text_columns(name, table.columns, self.text_field)
        others = [c for c in table.columns if c and c not in (*columns, "system", "tools")]
        if others and not self.text_field:
            self.remarks.append(f"Reading {listed(columns)} of {name}, and not {listed(others)}.")
        return (text_or_chat(row, columns) for row in table.rows)

    def _read_document(self, document: Document, stream: TextIO) -> Iterator[str]:
        try:
            records = self._records_of(document, stream)
            first = list(islice(records or (), 1))
        except InputError:
            if document.is_named or has_suffix(document.name, *JSON_LINES):
                raise
            self.skipped.append(document.name)  # such as settings or a notebook beside the texts
            return
        if records is None:
            start = self.length
            yield from self._passage(self._pieces(stream))
            self.plain.append(range(start, self.length))
            return
        empty = 0
        for record in chain(first, records):
            if not record:
                empty += 1
                continue
            if isinstance(record, Chat):
                for message in record.messages:
                    message["content"] = self._clean(message["content"])
                text = "\n".join(record.contents)
            else:
                text = record = self._clean(record)
            self.records.append(record)
            yield from self._passage([text])
        if empty:
            self.remarks.append(f"Records of {document.name} without a text: {empty:,}.")

    def _clean(self, text: str) -> str:
        return text if self.raw else normalise(text)

    def _pieces(self, stream: TextIO) -> Iterator[str]:
        """Normalise piece by piece, cutting at whitespace so that no letter loses its accent."""
        waiting: list[str] = []
        while piece := stream.read(_PIECE):
            if (cut := max(piece.rfind(" "), piece.rfind("\n"))) >= 0:
                yield self._clean("".join([*waiting, piece[:cut]]))
                waiting, piece = [], piece[cut:]
            waiting.append(piece)
        yield self._clean("".join(waiting))

    def _passage(self, pieces: Iterable[str]) -> Iterator[str]:
        separator = "\n" if self._is_line_open else ""
        for piece in filter(None, pieces):
            self.length += len(separator) + len(piece)
            self._is_line_open = not piece.endswith("\n")
            yield separator + piece
            separator = ""
