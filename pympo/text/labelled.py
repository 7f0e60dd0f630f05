"""Texts with their classes, from a CSV or TSV file."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from pympo.errors import InputError, option
from pympo.system.progress import remark
from pympo.text.reader import Reader
from pympo.text.sources import find_documents
from pympo.text.tables import Row, read_lines, read_tables

_LABEL_HEADINGS = ("label", "labels", "goldlabel", "class", "target", "sentiment", "category", "y")
_TEXT_HEADINGS = (
    *(("text", "textpair"), ("text1", "text2"), ("texta", "textb"), ("sentence1", "sentence2")),
    *(("premise", "hypothesis"), ("question1", "question2"), ("question", "sentence")),
    *(("text",), ("sentence",), ("review",), ("comment",), ("content",), ("tweet",)),
)
_INDEX_HEADINGS = ("", "id", "idx", "index", "unnamed0")
_HEADINGS = {*_LABEL_HEADINGS, *(heading for group in _TEXT_HEADINGS for heading in group)}
_NAME_THEM = "give it a header that names the columns text and label, or text1, text2 and label"


@dataclass(frozen=True)
class LabelledTexts:
    name: str
    texts: list[tuple[str, ...]]
    """For each row, one text or a pair."""
    labels: list[int] | None
    """None for a file of texts alone, which serves to calibrate and to heal."""

    @property
    def sha256(self) -> str:
        """Of the texts alone, since labels play no part in calibration and healing."""
        return sha256(repr(self.texts).encode(errors="replace")).hexdigest()

    def indices(self, split: str) -> list[int]:
        """`val` is every tenth row, for files are often sorted by class, and `train` the rest."""
        count = len(self.texts)
        rows = [k for k in range(count) if split == "all" or (k % 10 == 9) == (split == "val")]
        if not rows:
            raise InputError(
                f"{self.name} has only {count} rows, and holding out a tenth needs at least 10; "
                f"add more, or evaluate with {option('split', 'all')}."
            )
        return rows


def read_labelled(
    path: str | os.PathLike[str], classes: Sequence[str], encoding: str | None = None
) -> LabelledTexts:
    """A label is the name of one of `classes`, in any case, or its number from 0."""
    path = Path(path)
    text = _read(path, encoding)
    lines = read_lines(text)
    if not lines:
        raise InputError(f"{path} is empty; name a file with rows of text and label.")
    problems = []
    for rows in read_tables(text):
        try:
            return _Table(path, rows, classes).read()
        except InputError as problem:
            problems.append(problem)
    if problems and (path.suffix.lower() in (".csv", ".tsv") or _looks_like_a_table(lines)):
        raise problems[0]
    return _Table(path, lines, classes).read()


def _looks_like_a_table(lines: list[Row]) -> bool:
    """Rather than like lines of prose, which have commas too."""
    first = lines[0].cells[0]
    return "\t" in first or any(_heading(cell) in _HEADINGS for cell in re.split("[,;|]", first))


def _read(path: Path, encoding: str | None) -> str:
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file at {path}; a classifier takes a CSV or TSV file.")
    reader = Reader(encoding)
    text = "".join(reader.read(find_documents(str(path.absolute()))))
    for guess in reader.guesses.values():
        remark(
            f"{path} is not UTF-8; reading it as {guess}, which is a guess. "
            f"{option('encoding')} overrides it."
        )
    return text


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d\d?)?", cell) is not None


class _Table:
    """Works out which row is the header, and which columns hold the texts and the labels."""

    def __init__(self, path: Path, rows: list[Row], classes: Sequence[str]) -> None:
        self._path, self._classes = path, classes
        self._by_name = {name.casefold(): k for k, name in enumerate(classes)}
        self._columns = range(len(rows[0].cells))
        for row in rows:
            if len(row.cells) != len(self._columns):
                raise InputError(
                    f"Line {row.line} of {path} has {len(row.cells)} columns, and line "
                    f"{rows[0].line} has {len(self._columns)}; mend it, or put its text in quotes."
                )
        has_header = self._is_header(rows[0], rows[1:])
        self._headings = [_heading(cell) for cell in rows[0].cells] if has_header else []
        self._rows = [row for row in rows if not has_header or row.cells != rows[0].cells]
        if not self._rows:
            raise InputError(f"{path} has a header and no rows; name a file with some.")

    def read(self) -> LabelledTexts:
        label = self._label_column()
        columns = self._text_columns(label)
        texts = [tuple(row.cells[column] for column in columns) for row in self._rows]
        if not any(map(any, texts)):
            raise InputError(f"The text column of {self._path} is empty; name a file with texts.")
        labels = None if label is None else self._labels(label)
        return LabelledTexts(str(self._path.absolute()), texts, labels)

    def _is_header(self, first: Row, rest: list[Row]) -> bool:
        labels = [k for k in self._columns if self._holds_labels(rest, k)]
        if any(self._holds_labels([first], k) for k in labels):
            return False
        if any(_heading(cell) in _HEADINGS for cell in first.cells):
            return True
        if is_header := bool(labels) and all(first.cells[k] for k in labels):
            remark(f"Line {first.line} of {self._path} has no label, so it is taken for a header.")
        return is_header

    def _holds_labels(self, rows: list[Row], column: int) -> bool:
        """Whether most cells are numbers or names of classes. `_labels` finds the wrong ones."""
        cells = [row.cells[column] for row in rows]
        return sum(_is_number(c) or c.casefold() in self._by_name for c in cells) > len(cells) / 2

    def _label_column(self) -> int | None:
        for heading in _LABEL_HEADINGS:
            if self._headings.count(heading) == 1:
                return self._headings.index(heading)
        found = [k for k in self._unindexed() if self._holds_labels(self._rows, k)]
        if len(found) > 1:  # the others may number the rows
            found = [k for k in found if None not in self._decoded(k)] or found
        if len(found) > 1:
            raise InputError(f"Several columns of {self._path} may be the labels; {_NAME_THEM}.")
        if not found and len(self._columns) > 1 and not self._headings:
            raise InputError(
                f"No column of {self._path} holds the model's classes, {self._listed()}; "
                f"{_NAME_THEM}."
            )
        return found[0] if found else None

    def _text_columns(self, label: int | None) -> list[int]:
        for group in _TEXT_HEADINGS:
            if all(self._headings.count(heading) == 1 for heading in group):
                return [self._headings.index(heading) for heading in group]
        rest = [
            k for k in self._unindexed() if k != label and not self._holds_labels(self._rows, k)
        ]
        if len(rest) == 1:
            return rest
        if len(rest) == 2 and all(any(" " in row.cells[k] for row in self._rows) for k in rest):
            remark(f"Columns {rest[0] + 1} and {rest[1] + 1} of {self._path} are taken for a pair.")
            return rest
        raise InputError(f"It is not clear which column of {self._path} is the text; {_NAME_THEM}.")

    def _unindexed(self) -> list[int]:
        indices = [k for k, heading in enumerate(self._headings) if heading in _INDEX_HEADINGS]
        return [k for k in self._columns if k not in indices]

    def _decoded(self, column: int) -> list[int | None]:
        """Classes may be named "1" to "5", so a column is read all as names if it can be."""
        cells = [row.cells[column].casefold() for row in self._rows]
        named = [self._by_name.get(cell) for cell in cells]
        if None not in named:
            return named
        by_number: dict[float, int] = {k: k for k in range(len(self._classes))}
        return [
            by_number.get(float(cell.replace(",", "."))) if _is_number(cell) else label
            for cell, label in zip(cells, named, strict=True)
        ]

    def _labels(self, column: int) -> list[int]:
        labels = self._decoded(column)
        if None in labels:
            row = self._rows[labels.index(None)]
            raise InputError(
                f"Line {row.line} of {self._path} has the label {row.cells[column][:40]!r}; "
                f"use the model's classes, {self._listed()}."
            )
        return [label for label in labels if label is not None]

    def _listed(self) -> str:
        shown = ", ".join(f"{k} or {name}" for k, name in enumerate(self._classes[:6]))
        return shown + (" and so on" if len(self._classes) > 6 else "")
