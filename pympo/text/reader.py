"""From documents to one clean text."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice

from pympo.errors import InputError
from pympo.text import decoding, json_records
from pympo.text.sources import Document, require_size


@dataclass
class Reader:
    """How to read, and what was met on the way."""

    encoding: str | None = None
    raw: bool = False
    text_field: str | None = None
    """None reads JSON as plain text."""
    is_wary: bool = True
    """Whether to refuse a named file that looks binary, or garbled in its detected encoding."""
    only_json_lines: bool = False
    """Read other shapes of JSON as plain text, as pympo 0.1 did for the models that it trained."""

    guesses: dict[str, str] = field(default_factory=dict, init=False)
    skipped: list[str] = field(default_factory=list, init=False)
    """Files of a folder or a pattern that are binary, or JSON without texts."""
    unparsed: list[str] = field(default_factory=list, init=False)
    """.txt files that look like JSON."""
    empty_records: int = field(default=0, init=False)
    met_json: bool = field(default=False, init=False)

    def read(self, documents: Sequence[Document]) -> Iterator[str]:
        """Pieces of the text. Each file, and each record of JSON, starts on a new line."""
        size, is_line_open = 0, False
        for document in documents:
            data = document.read()
            require_size(size := size + len(data), "the corpus")
            for passage in self._passages(document, data, is_alone=len(documents) == 1):
                separator = "\n" if is_line_open else ""
                for piece in filter(None, passage):
                    yield separator + piece
                    separator, is_line_open = "", not piece.endswith("\n")

    def _passages(self, document: Document, data: bytes, is_alone: bool) -> Iterator[Iterable[str]]:
        name = document.name
        try:
            encoding = self._choose_encoding(document, data, is_alone)
        except decoding.BinaryFile:
            if document.is_named:
                raise
            self.skipped.append(name)
            return
        pieces = partial(decoding.decode, data, name, encoding)
        if self.text_field is None or not self._is_json(document, pieces(), self.text_field):
            if json_records.looks_like_json(next(pieces(), "")):
                self.unparsed.append(name)
            yield pieces() if self.raw else decoding.normalise_pieces(pieces())
            return
        self.met_json = True
        texts = json_records.read_field(pieces(), name, self.text_field)
        try:
            first = list(islice(texts, 1))
        except InputError:
            if document.is_named or json_records.has_suffix(name, *json_records.LINE_SUFFIXES):
                raise
            self.skipped.append(name)  # such as settings or a notebook beside the texts
            return
        for text in chain(first, texts):
            self.empty_records += not text
            yield [text if self.raw else decoding.normalise(text)]

    def _is_json(self, document: Document, pieces: Iterator[str], field: str) -> bool:
        name = document.name
        if not self.only_json_lines or json_records.has_suffix(
            name, ".txt", *json_records.LINE_SUFFIXES
        ):
            return json_records.is_json(name, pieces)
        return json_records.has_field_in_first_line(pieces, None if document.is_piped else field)

    def _choose_encoding(self, document: Document, data: bytes, is_alone: bool) -> str:
        """Among several files, those that are plainly Unicode ignore a stated encoding."""
        encoding, is_guess = self.encoding, False
        if encoding is None:
            encoding, is_guess = decoding.detect_encoding(data)
        elif not is_alone:
            encoding = decoding.evident_encoding(data) or encoding
        if self.is_wary or not document.is_named or self.encoding:
            decoding.require_text(data, document.name, encoding)
        if self.is_wary and self.encoding is None:
            decoding.require_plausible(data, document.name, encoding)
        if is_guess:
            self.guesses[document.name] = encoding
        return encoding
