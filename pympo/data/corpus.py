"""Corpora: a user's files, Tiny Shakespeare, or the text that comes with Python."""

import glob
import hashlib
import io
import json
import os
import sys
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pympo import limits
from pympo.data import download, windows
from pympo.data.alphabet import Alphabet, code_points
from pympo.data.chats import Chat
from pympo.data.reader import Reader
from pympo.data.sources import (
    PYTHON_DOCS,
    SHAKESPEARE,
    STANDARD_INPUT,
    Document,
    Names,
    absolute_sources,
    find_documents,
    require_room_for_run,
)
from pympo.data.tables import is_json, read_json
from pympo.errors import InputError, option
from pympo.store import migrations
from pympo.system.atomic import write_atomically
from pympo.system.locations import is_absolute, known_locations


@dataclass(frozen=True)
class CorpusRecord:
    """What a model remembers of its corpus: enough to find it again and to verify it."""

    name: str
    """A built-in corpus, or the absolute path of a file, a folder or a pattern.

    A model's file has it `without_paths`, and `seen_from` finds the paths again.
    """
    sha256: str
    """The hash of the cleaned text in UTF-8, which does not depend on the file's encoding."""
    encoding: str | None = None
    """The one that the user named, if any."""
    raw: bool = False
    text_field: str | None = None
    """The column of its tables that the user named, if any."""
    sources: tuple[str, ...] = ()
    """The paths, if several were named. `name` then only describes them."""
    piped: bool = False
    """The text cannot be read twice, so a run keeps a copy, and `name` is that copy."""

    def copy_in(self, folder: Path) -> "CorpusRecord":
        """The record of a piped text's copy, which is plain UTF-8."""
        path = folder.absolute() / f"corpus-{self.sha256[:12]}.txt"
        return CorpusRecord(str(path), self.sha256, raw=self.raw, piped=True)

    @property
    def paths(self) -> tuple[str, ...]:
        """Each file, folder, pattern or built-in corpus that was named."""
        return self.sources or (self.name,)

    def without_paths(self) -> "CorpusRecord":
        """The record as it may be published: it keeps the names of files, but of no folder."""
        return self._at(tuple(map(_public_name, self.paths)))

    def seen_from(self, folder: Path) -> "CorpusRecord":
        """The record, as read from a file in `folder`, with the paths that this machine knows.

        A piped text moves with its run. A record that has its paths keeps them.
        """
        copy = self.copy_in(folder)
        if self.piped and Path(copy.name).is_file():
            return copy
        if any(map(is_absolute, self.paths)) or set(self.paths) <= {SHAKESPEARE, PYTHON_DOCS}:
            return self
        places = known_locations(self.sha256)
        with suppress(OSError, ValueError, TypeError, KeyError):
            of_run = CorpusRecord(**json.loads((folder / "run.json").read_bytes())["corpus"])
            if of_run.sha256 == self.sha256:
                places.insert(0, tuple(of_run.paths))
        return next((self._at(paths) for paths in places if all(map(_exists, paths))), self)

    def _at(self, paths: tuple[str, ...]) -> "CorpusRecord":
        if len(paths) == 1:
            return replace(self, name=paths[0], sources=())
        return replace(self, name=f"{paths[0]} and {len(paths) - 1} more", sources=paths)


def _public_name(source: str) -> str:
    if not is_absolute(source):
        return source
    name = Path(source).name
    is_ambiguous = name in (SHAKESPEARE, PYTHON_DOCS, STANDARD_INPUT)
    return name if os.path.isfile(source) and not is_ambiguous else "local files"  # noqa: PTH113


def _exists(source: str) -> bool:
    if source in (SHAKESPEARE, PYTHON_DOCS) or os.path.lexists(source):
        return True
    return any(glob.iglob(source, recursive=True))  # noqa: PTH207 (it is absolute)


@dataclass(frozen=True)
class Corpus:
    record: CorpusRecord
    alphabet: Alphabet
    """The distinct characters, in code-point order."""
    length: int
    pieces: list[bytes] = field(repr=False)
    """The text in UTF-8. As one `str`, a single emoji would quadruple its size."""
    records: Sequence[str | Chat] = field(default=(), repr=False)
    """The rows of its CSV and JSON files. The text has each of them too, on lines of its own."""
    plain: Sequence[range] = ()
    """Where each of its other files is in the text."""
    skipped: Sequence[str] = ()
    """The files of a folder or a pattern that are binary, or tables without texts."""
    remarks: Sequence[str] = ()
    """What the user should know about the reading."""

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def sha256(self) -> str:
        return self.record.sha256

    def span(self, split: str) -> range:
        """The places of the characters of "train", "val" or "all"."""
        windows.require_split(split)
        boundary = windows.training_length(self.length)
        return range(
            boundary if split == "val" else 0, boundary if split == "train" else self.length
        )

    def text(self, span: range) -> str:
        """The characters at those places. Only the pieces that hold them are decoded."""
        first, last = (bisect_right(self._starts, place) for place in (span.start, span.stop))
        offset = self._starts[first - 1]
        text = b"".join(self.pieces[first - 1 : last]).decode()
        return text[span.start - offset : span.stop - offset]

    def texts(self) -> Iterator[str]:
        """Yield the plain files' lines and the records' texts, stripped, unless they are blank."""
        lines = (line for span in self.plain for line in self.text(span).split("\n"))
        parts = (each.contents if isinstance(each, Chat) else [each] for each in self.records)
        return filter(None, map(str.strip, chain(lines, chain.from_iterable(parts))))

    @cached_property
    def _starts(self) -> list[int]:
        return list(accumulate((len(piece.decode()) for piece in self.pieces), initial=0))

    def tokens(self, alphabet: Alphabet) -> Tensor:
        """The ids in a model's alphabet, shaped (length,), in the smallest integer dtype."""
        alphabet.require(self.alphabet.characters, what=self.record.name)
        tokens = torch.empty(
            self.length, dtype=torch.uint8 if len(alphabet) <= 256 else torch.int16
        )
        start = 0
        for piece in self.pieces:
            ids = alphabet.encode(piece.decode())
            tokens[start : start + len(ids)] = ids
            start += len(ids)
        return tokens

    def bound_for(self, folder: Path) -> "Corpus":
        """The corpus as a run in `folder` will remember it, once `keep` has been called."""
        for source in self.record.paths:
            require_room_for_run(source, folder)
        return replace(self, record=self.record.copy_in(folder)) if self.record.piped else self

    def keep(self, folder: Path) -> None:
        """Write a piped text into a run's folder. Any other stays where it is."""
        copy = Path(self.record.copy_in(folder).name)
        if self.record.piped and not copy.exists():
            mark = "\ufeff".encode()  # reading takes one off
            start = [mark] if self.pieces[0].startswith(mark) else []
            write_atomically(copy, [*start, *self.pieces])


def read_corpus(
    data: Names,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    *,
    remembered: CorpusRecord | None = None,
) -> Corpus:
    """`data` is `shakespeare`, `python-docs`, `-`, a file, a folder, a pattern, or several.

    If it holds the `remembered` corpus, even under another name, it is read as it was then.
    """
    sources = absolute_sources(data)
    documents = documents_of(sources)
    if remembered is not None:
        raw = raw or remembered.raw
        if sources == remembered.paths:
            encoding = encoding or remembered.encoding

    named = migrations.stated_text_field(remembered.text_field if remembered else None)
    reader = Reader(encoding, raw, text_field or named)

    def as_remembered() -> Corpus | None:
        if remembered is None or encoding not in (None, remembered.encoding):
            return None
        if text_field not in (None, remembered.text_field):
            return None
        return _read_as_recorded(sources, documents, replace(remembered, raw=raw))

    try:
        corpus = _read(sources, documents, reader, reader.read(documents))
    except InputError:
        if former := as_remembered():
            return former
        raise
    if text_field and not corpus.records:
        raise InputError(
            f"{corpus.name} is plain text, with no column {text_field!r}; "
            f"drop {option('text_field')}, or name the file .csv or .jsonl."
        )
    is_new = remembered is not None and remembered.sha256 != corpus.sha256
    may_read_otherwise = corpus.records or corpus.skipped or encoding
    return (as_remembered() if is_new and may_read_otherwise else None) or corpus


def reopen_corpus(record: CorpusRecord) -> Corpus:
    """Read the text that a model was trained on, and check it against the recorded hash."""
    remedy = f"name the text to use with {option('data')}"
    if record.piped and not Path(record.name).is_file():
        raise InputError(f"The model's corpus was piped in, and no copy is beside it; {remedy}.")
    if not all(map(_exists, record.paths)):
        raise InputError(f"Cannot read or find the model's corpus ({record.name}); {remedy}.")
    corpus = _read_as_recorded(record.paths, documents_of(record.paths), record)
    if corpus is None:
        raise InputError(
            f"{record.name} has changed since the model was trained on it, or cannot be read; "
            f"{remedy}."
        )
    return replace(corpus, record=record)


def _read_as_recorded(
    sources: tuple[str, ...], documents: list[Document], record: CorpusRecord
) -> Corpus | None:
    """Return the text that has the record's hash, or None if no reading of the files gives it."""
    options = record.encoding, record.raw, record.text_field
    with suppress(InputError):
        reader = Reader(*options)
        if (
            found := _read(sources, documents, reader, reader.read(documents))
        ).sha256 == record.sha256:
            return found
    with suppress(InputError, LookupError):  # a file cannot be read, or the encoding is unknown
        files = [migrations.CorpusFile(d.name, d.read(), d.is_named, d.is_piped) for d in documents]
        for texts in migrations.corpus_readings(files, record.encoding, record.text_field, _json):
            with suppress(InputError):
                reader = Reader(*options)
                found = _read(sources, documents, reader, reader.join(texts))
                if found.sha256 == record.sha256:
                    return replace(
                        found, record=replace(found.record, text_field=record.text_field)
                    )
    return None


def _json(file: migrations.CorpusFile, text: str, field: str) -> list[str] | None:
    """The texts in one field of a JSON file, or None if it is no JSON."""
    if not is_json(stream := io.StringIO(text), file.name):
        return None
    try:
        rows = read_json(stream, file.name, field).rows
        return [row.text(field) for row in rows if row.fields.get(field, "") is not None]
    except InputError:
        return []  # such as settings beside the texts


def documents_of(sources: Iterable[str]) -> list[Document]:
    """A file that is named twice is read once, or it could be both trained on and held out."""
    documents: dict[str, Document] = {}
    for source in sources:
        if source in (SHAKESPEARE, PYTHON_DOCS):
            content = _shakespeare() if source == SHAKESPEARE else _python_docs()
            documents[source] = Document(source, content)
        else:
            for document in find_documents(source):
                documents.setdefault(os.path.realpath(document.name), document)
    return list(documents.values())


def _python_docs() -> bytes:
    from pydoc_data.topics import topics

    return "\n".join(topics[name] for name in sorted(topics)).encode()


def _shakespeare() -> bytes:
    local_copy = os.environ.get("PYMPO_SHAKESPEARE")
    if not local_copy:
        return download.fetch_shakespeare()
    if Path(local_copy).is_file():
        data = "".join(Reader().read([Document(local_copy)])).encode()
        if download.is_shakespeare(data):
            return data
    raise InputError(
        f"PYMPO_SHAKESPEARE names {local_copy}, which is missing or is not Tiny Shakespeare "
        f"(by its SHA-256). Correct or unset it; another text is passed with {option('data')}."
    )


def _read(
    sources: tuple[str, ...], documents: list[Document], reader: Reader, texts: Iterable[str]
) -> Corpus:
    """Build the corpus from the `texts` that `reader` yields for these documents."""
    piped = any(document.is_piped for document in documents)
    name = documents[0].name if piped else sources[0]
    name += f" and {len(sources) - 1} more" if sources[1:] else ""
    seen = np.zeros(sys.maxunicode + 1, dtype=bool)
    digest, pieces = hashlib.sha256(), []
    for text in _gathered(texts):
        seen[code_points(text)] = True
        pieces.append(text.encode())
        digest.update(pieces[-1])
    characters = "".join(map(chr, np.flatnonzero(seen)))
    if not characters.strip():
        raise InputError(f"{name} is empty; name a file with text in it.")
    what = f"The number of distinct characters in {name}"
    limits.require_at_most(limits.ALPHABET, len(characters), what, "remove the rare ones")
    record = CorpusRecord(
        name,
        digest.hexdigest(),
        reader.encoding,
        reader.raw,
        text_field=reader.text_field if reader.records else None,
        sources=sources if sources[1:] else (),
        piped=piped,
    )
    found = reader.records, reader.plain, reader.skipped, reader.remarks
    return Corpus(record, Alphabet(characters), reader.length, pieces, *found)


def _gathered(texts: Iterable[str], least: int = 2**16) -> Iterator[str]:
    """Short texts joined, since each piece costs several calls to NumPy."""
    waiting: list[str] = []
    length = 0
    for text in texts:
        waiting.append(text)
        length += len(text)
        if length >= least:
            yield "".join(waiting)
            waiting, length = [], 0
    yield "".join(waiting)
