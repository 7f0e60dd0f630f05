"""Which corpus a command works on."""

from pathlib import Path

from pympo.errors import InputError
from pympo.system.progress import remark, warn
from pympo.text.corpus import (
    PYTHON_DOCS,
    SHAKESPEARE,
    Corpus,
    CorpusRecord,
    read_corpus,
    reopen_corpus,
)
from pympo.text.download import Unavailable


def find_corpus(
    remembered: CorpusRecord | None,
    *,
    data: str | None,
    encoding: str | None,
    raw: bool,
    may_fall_back: bool = False,
) -> Corpus:
    """The one named by --data, or else the one a model remembers, or else Tiny Shakespeare."""
    if data is not None:
        if remembered is not None and remembered.name == str(Path(data).absolute()):
            encoding = encoding or remembered.encoding
        corpus = read_corpus(data, encoding, raw or (remembered is not None and remembered.raw))
        if corpus.guessed_encoding:
            remark(
                f"{data} is not UTF-8; reading it as {corpus.guessed_encoding}, which is a guess. "
                "--encoding overrides it."
            )
        return corpus
    if encoding is not None or raw:
        raise InputError("--encoding and --raw describe a file; name it with --data.")
    if remembered is not None:
        return reopen_corpus(remembered)
    if not may_fall_back:
        raise InputError(
            "The model does not record its corpus; name one with --data FILE or --data shakespeare."
        )
    try:
        return read_corpus(SHAKESPEARE)
    except Unavailable as error:
        warn(f"{error}\nTraining on Python's built-in documentation ({PYTHON_DOCS}) instead.")
        return read_corpus(PYTHON_DOCS)
