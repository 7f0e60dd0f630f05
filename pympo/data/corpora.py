"""Which data a job works on."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pympo.data.corpus import Corpus, CorpusRecord, read_corpus, reopen_corpus
from pympo.data.download import Unavailable
from pympo.data.labelled import LabelledTexts
from pympo.data.sources import PYTHON_DOCS, SHAKESPEARE, Names
from pympo.errors import InputError, option
from pympo.store import migrations
from pympo.store.checkpoint import read_request
from pympo.system.progress import remark, warn

Data = Names | Corpus | None
"""What `data` may be: a name, a path or a sequence of them, or a corpus that is already read."""

_MOST_NAMED = 3  # files in a remark or a warning


def find_corpus(
    remembered: CorpusRecord | None,
    *,
    data: Data = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    label_field: str | None = None,
    may_fall_back: bool = False,
) -> Corpus:
    """The one that `data` names, or else the one a model remembers, or else Tiny Shakespeare."""
    if label_field is not None:
        raise InputError(
            f"This model is no classifier, and takes no labels; drop {option('label_field')}."
        )
    if isinstance(data, Corpus):
        return data
    if data is not None:
        corpus = read_corpus(data, encoding, raw, text_field, remembered=remembered)
        _report_reading(corpus)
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


def read_texts(data: Data, **reading: Any) -> tuple[str, Iterable[str]]:
    """A name, and the texts of a corpus's records or the lines of its plain files."""
    corpus = find_corpus(None, data=data, **reading)
    return corpus.name, corpus.texts()


def data_to_resume(data: Any, checkpoint: Path) -> Any:
    """Return the data with the text and the split on which the checkpoint's job began.

    If the files have changed, the hash of the result differs, and the checkpoint refuses it.
    """
    if not migrations.began_on_earlier_data(request := read_request(checkpoint)):
        return data
    if isinstance(data, LabelledTexts):
        return replace(data, fixed_held_out=migrations.held_out_rows(len(data.texts)))
    if not isinstance(data, Corpus):
        return data
    if isinstance(sha256 := request.get("data"), str) and sha256 != data.sha256:
        with suppress(InputError):
            data = reopen_corpus(replace(data.record, sha256=sha256))
    return replace(data, records=(), plain=[range(data.length)])


def _report_reading(corpus: Corpus) -> None:
    if corpus.skipped:
        warn(f"Left out as binary files or as tables without texts: {_some(corpus.skipped)}.")
    for each in corpus.remarks[:_MOST_NAMED]:
        remark(each)


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
