"""Which corpus a workflow works on."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from pympo.errors import InputError, option
from pympo.system.progress import remark, warn
from pympo.tasks.rows import lone_file
from pympo.text.corpus import Corpus, CorpusRecord, read_corpus, reopen_corpus
from pympo.text.download import Unavailable
from pympo.text.json_records import has_suffix
from pympo.text.labelled import TABLE_SUFFIXES, read_labelled
from pympo.text.sources import PYTHON_DOCS, SHAKESPEARE, Names

Data = Names | Corpus | None
"""What `data` may be: a name, a path or a sequence of them, or a corpus that is already read."""


def find_corpus(
    remembered: CorpusRecord | None,
    *,
    data: Data = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    may_fall_back: bool = False,
) -> Corpus:
    """The one that `data` names, or else the one a model remembers, or else Tiny Shakespeare."""
    if isinstance(data, Corpus):
        return data
    if data is not None:
        corpus = read_corpus(data, encoding, raw, text_field, remembered=remembered)
        _disclose(corpus)
        return corpus
    if encoding is not None or raw or text_field is not None:
        raise InputError(
            f"{option('encoding')}, {option('raw')} and {option('text_field')} describe a file; "
            f"name it with {option('data')}."
        )
    if remembered is not None:
        return reopen_corpus(remembered)
    if not may_fall_back:
        raise InputError(
            f"The model does not record its corpus; name a file with {option('data')}, "
            f"or use {option('data', SHAKESPEARE)}."
        )
    try:
        return read_corpus(SHAKESPEARE)
    except Unavailable as error:
        warn(f"{error}\nTraining on Python's built-in documentation ({PYTHON_DOCS}) instead.")
        return read_corpus(PYTHON_DOCS)


def read_texts(data: Any, raw: bool = False, **reading: Any) -> tuple[str, Iterable[str]]:
    """A name, and the text columns of a table or the lines of any other corpus."""
    if (file := lone_file(data)) and has_suffix(file, *TABLE_SUFFIXES) and Path(file).is_file():
        try:
            table = read_labelled(file, (), **reading)
            return table.name, (text for row in table.texts for text in row if text)
        except InputError as error:
            if reading.get("text_field"):
                raise
            remark(f"{error} Until then, each whole line is one text.")
    corpus = find_corpus(None, data=data, raw=raw, **reading)
    return corpus.name, corpus.lines()


def _disclose(corpus: Corpus) -> None:
    for encoding in dict.fromkeys(corpus.guesses.values()):
        names = [name for name, guess in corpus.guesses.items() if guess == encoding]
        remark(
            f"Not UTF-8: {_some(names)}. Reading as {encoding}, which is a guess; "
            f"{option('encoding')} overrides it."
        )
    if corpus.skipped:
        warn(f"Left out of the corpus as JSON without texts or as binary: {_some(corpus.skipped)}.")
    if corpus.empty_records:
        remark(f"{corpus.empty_records:,} of the JSON records have a null or empty text.")
    if corpus.unparsed:
        remark(
            f"Read as plain text, braces and all: {_some(corpus.unparsed)}. "
            "If it is JSON, rename it to .json."
        )


def _some(names: Collection[str], most: int = 3) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + more
