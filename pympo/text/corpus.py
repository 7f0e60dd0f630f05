"""Corpora: a user's file, Tiny Shakespeare, or the text that comes with Python."""

import hashlib
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pympo import limits
from pympo.errors import InputError
from pympo.text import download
from pympo.text.alphabet import Alphabet, code_points
from pympo.text.decoding import detect_encoding, read_text

SHAKESPEARE = "shakespeare"
PYTHON_DOCS = "python-docs"


@dataclass(frozen=True)
class CorpusRecord:
    """What a model remembers of its corpus: enough to find it again and to know it."""

    name: str
    """A built-in corpus, or the absolute path of a file."""
    sha256: str
    """Of the cleaned text in UTF-8, so the same whichever way the file was saved."""
    encoding: str | None = None
    """The one that the user named, if any."""
    raw: bool = False


@dataclass(frozen=True)
class Corpus:
    record: CorpusRecord
    alphabet: Alphabet
    """The distinct characters, in code-point order."""
    length: int
    guessed_encoding: str | None
    pieces: list[bytes] = field(repr=False)
    """The text in UTF-8. As one `str`, a single emoji would quadruple its size."""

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


def read_corpus(source: str, encoding: str | None = None, raw: bool = False) -> Corpus:
    """`source` is `shakespeare`, `python-docs` or a path."""
    if source == SHAKESPEARE:
        return _shakespeare()
    if source == PYTHON_DOCS:
        from pydoc_data.topics import topics

        return _decode("\n".join(topics[name] for name in sorted(topics)).encode(), PYTHON_DOCS)
    return _decode(_read_file(Path(source)), str(Path(source).absolute()), encoding, raw)


def reopen_corpus(record: CorpusRecord) -> Corpus:
    """The very text that a model was trained on."""
    corpus = read_corpus(record.name, record.encoding, record.raw)
    if corpus.record.sha256 != record.sha256:
        raise InputError(
            f"{record.name} has changed since the model was trained on it; "
            "name the text to use with --data."
        )
    return corpus


def _shakespeare() -> Corpus:
    local_copy = os.environ.get("PYMPO_SHAKESPEARE")
    if not local_copy:
        return _decode(download.fetch_shakespeare(), SHAKESPEARE)
    if Path(local_copy).is_file():
        corpus = _decode(_read_file(Path(local_copy)), SHAKESPEARE)
        if corpus.record.sha256 == download.SHAKESPEARE_SHA256:
            return corpus
    raise InputError(
        f"PYMPO_SHAKESPEARE names {local_copy}, which is missing or is not Tiny Shakespeare "
        "(by its SHA-256). Correct or unset it; another text is passed with --data."
    )


def _read_file(path: Path) -> bytes:
    def require_size(size: int) -> None:
        what = f"The size of {path} in bytes"
        limits.require_at_most(limits.CORPUS_BYTES, size, what, "use a part of it")

    try:
        require_size(path.stat().st_size)
        if path.is_file():
            return path.read_bytes()
        with path.open("rb") as stream:  # a pipe has no size to ask for
            data = stream.read(limits.CORPUS_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the corpus {path}: {error.strerror}. Name a text file with --data."
        ) from error
    require_size(len(data))
    return data


def _decode(data: bytes, name: str, encoding: str | None = None, raw: bool = False) -> Corpus:
    used, is_guess = (encoding, False) if encoding else detect_encoding(data)
    seen = np.zeros(sys.maxunicode + 1, dtype=bool)
    digest, pieces, length = hashlib.sha256(), [], 0
    for text in read_text(data, name, used, raw):
        seen[code_points(text)] = True
        pieces.append(text.encode())
        digest.update(pieces[-1])
        length += len(text)
    characters = "".join(map(chr, np.flatnonzero(seen)))
    if not characters.strip():
        raise InputError(f"{name} is empty; name a file with text in it.")
    what = f"The number of distinct characters in {name}"
    limits.require_at_most(limits.ALPHABET, len(characters), what, "remove the rare ones")
    record = CorpusRecord(name, digest.hexdigest(), encoding, raw)
    return Corpus(record, Alphabet(characters), length, used if is_guess else None, pieces)
