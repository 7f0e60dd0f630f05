"""Texts or pairs of texts with their classes, from a CSV, TSV or JSON file."""

import json
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any, TextIO

from pympo.data.columns import content_columns, label_column, listed, text_columns, unclear_texts
from pympo.data.sources import find_documents, normalise, open_text, require_text
from pympo.data.tables import Row, read_table
from pympo.data.windows import held_out_rows, rows_of_split
from pympo.errors import InputError, option
from pympo.system.progress import remark, warn

_FEWEST_ROWS = 10  # from which any are held out
_FEW_CLASSES = 10  # more are believed only if they have two rows each on average
_NUMBER = re.compile(r"[-+]?(\d{1,30}([.,]\d*)?|[.,]\d+)(e[-+]?\d\d?)?", re.IGNORECASE)
_MISSING = re.compile(r"|#n/a|#.*[!?]")  # an empty cell, or a spreadsheet's error
_NOT_A_NUMBER = re.compile(r"nan|-?inf(inity)?|n/?a|null|none|[-?]")


@dataclass(frozen=True)
class LabelledTexts:
    name: str
    texts: list[tuple[str, ...]]
    """For each row, one text or a pair."""
    labels: list[int] | None
    """None for a file of texts alone, which serves to calibrate and to heal."""
    classes: Sequence[str] = ()
    """The names that the labels number."""
    columns: Sequence[str] = ()
    """All that the file has."""
    fixed_held_out: list[int] | None = None
    """The rows of `val`, for a resumed job that began with others than `held_out` would draw."""

    @property
    def sha256(self) -> str:
        """Of the texts alone, since calibration and healing do not learn the labels."""
        digest = sha256(b"[")  # of repr(self.texts), without holding all of that
        for k, row in enumerate(self.texts):
            digest.update(f"{', ' if k else ''}{row!r}".encode(errors="replace"))
        digest.update(b"]")
        return digest.hexdigest()

    @cached_property
    def held_out(self) -> list[int]:
        """The rows of `val`: a fixed random tenth of each class, or none if the rows are few."""
        if self.fixed_held_out is not None:
            return self.fixed_held_out
        count = len(self.texts)
        return held_out_rows(self.labels or [0] * count) if count >= _FEWEST_ROWS else []

    def indices(self, split: str) -> list[int]:
        if rows := rows_of_split(split, len(self.texts), self.held_out):
            return rows
        classes = "" if self.labels is None else ", with two of one class"
        raise InputError(
            f"{self.name} has too few rows to hold any out, which takes {_FEWEST_ROWS}{classes}; "
            f"add more, or evaluate with {option('split', 'all')}."
        )

    def missing_labels(self) -> str:
        """The message for a job that needs labels."""
        if not self.columns:
            return f"{self.name} has no labels; name a table with a header such as text,label."
        return (
            f"{self.name} has no labels under a usual name; it has {listed(self.columns)}. "
            f"Name their column with {option('label_field')}."
        )


def read_labelled(
    path: str | os.PathLike[str],
    classes: Sequence[str] | None,
    encoding: str | None = None,
    text_field: str | None = None,
    label_field: str | None = None,
    *,
    may_rerank: bool = False,
) -> LabelledTexts:
    """A label is the name of one of `classes` or its number. With no classes, none is read.

    With None, the classes are those that the file's labels name. If the model `may_rerank`, any
    further column could be its query, so the text is not taken alone unless `text_field` says so.
    """
    path = Path(path).expanduser()
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file at {path}; a classifier takes a CSV, TSV or JSON file.")
    name, data = str(path), find_documents(str(path.absolute()))[0].read()
    require_text(data, name, encoding)
    with open_text(data, name, encoding) as stream:
        table = read_table(stream, name, text_field, label_field)
        columns = table.columns if table else []
        label = None
        if label_field or classes is None or classes:
            label = label_column(name, columns, label_field)
        names = text_columns(name, columns, text_field, label) if table or text_field else ("text",)
        if may_rerank and not text_field and len(names) == 1 < len(content_columns(columns, label)):
            raise unclear_texts(name, columns)
        texts, cells, places, empty = [], [], dict[str, tuple[str, str]](), 0
        for row in table.rows if table else _lines_as_rows(stream, name):
            if not any(text := tuple(normalise(row.text(column)).strip() for column in names)):
                empty += 1
                continue
            texts.append(text)
            if label:
                cell = _as_text(row.fields.get(label))
                cells.append(places.setdefault(cell, (cell, row.place))[0])  # one string a label
    if not texts:
        raise InputError(f"{name} has no rows with a text; name a file with some.")
    if empty:
        remark(f"Rows of {name} that have no text, and are left out: {empty:,}.")
    found = LabelledTexts(str(path.absolute()), texts, None, classes or (), columns)
    if classes is None and not label:
        raise InputError(found.missing_labels())
    first_places = dict(places.values())
    if classes is None:
        classes = _new_classes(name, cells, first_places)
    if not (label and classes):
        return found
    numbers = _class_numbers(classes, first_places)
    return replace(found, labels=[numbers[cell] for cell in cells], classes=classes)


def _lines_as_rows(stream: TextIO, name: str) -> Iterator[Row]:
    lines = [(number, text) for number, line in enumerate(stream, 1) if (text := line.strip())]
    if lines and all("\t" in line for _, line in lines):  # pairs or labels would pass for one text
        raise unclear_texts(name, lines[0][1].split("\t"))
    return (Row(f"Line {number} of {name}", {"text": line}) for number, line in lines)


def _as_text(label: Any) -> str:
    if isinstance(label, str):
        return normalise(label).strip()
    return "" if label is None else json.dumps(label)


def _canonical(label: str) -> str:
    """A label without case, in which 1.0, 1,0, 01 and 1E+00 are all 1."""
    if _NUMBER.fullmatch(label) and (number := float(label.replace(",", "."))).is_integer():
        return str(int(number))
    return label.casefold()


def _class_numbers(classes: Sequence[str], places: dict[str, str]) -> dict[str, int]:
    """Classes may be named "1" to "5", so the labels are all read as names if they can be."""
    labels = {cell: _canonical(cell) for cell in places}
    numbers = {_canonical(name): k for k, name in enumerate(classes)}
    if not numbers.keys() >= set(labels.values()):
        truths = {"false": 0, "true": 1} if len(classes) == 2 else {}
        numbers = truths | numbers | {str(k): k for k in range(len(classes))}
    for cell, label in labels.items():
        if label not in numbers:
            _require_one_class(cell, places[cell], numbers)
            known = (name if name == str(k) else f"{k} or {name}" for k, name in enumerate(classes))
            raise InputError(
                f"{places[cell]} has the label {cell[:40]!r}; use the model's classes: "
                f"{listed(list(known), 6)}."
            )
    return {cell: numbers[label] for cell, label in labels.items()}


def _new_classes(name: str, cells: list[str], places: dict[str, str]) -> list[str]:
    """The classes that the labels name, in order, each as it was first spelt."""
    spellings: dict[str, str] = {}
    for cell in places:
        spellings.setdefault(_canonical(cell), cell)
    counts = Counter[str]()
    for cell, count in Counter(cells).items():
        counts[_canonical(cell)] += count
    words = [label for label in spellings if not _NUMBER.fullmatch(label)]
    # Among words, NA or "none" may well be a class. Among numbers it marks a missing one.
    are_strays = len(words) < len(spellings) and all(
        counts[word] == 1 or _NOT_A_NUMBER.fullmatch(word) for word in words
    )
    for label, cell in spellings.items():
        _require_one_class(cell, places[cell], spellings)
        if are_strays and label in words:
            raise InputError(
                f"{places[cell]} has {cell[:40]!r} for a label, where the others are numbers; "
                "mend or remove the row."
            )
    if len(spellings) < 2:
        raise InputError(f"The labels of {name} name only one class; add rows of another.")
    if len(spellings) > max(_FEW_CLASSES, len(cells) / 2):
        raise InputError(
            f"The {len(cells):,} rows of {name} have {len(spellings):,} different labels, too many "
            f"to be classes; name the column of the classes with {option('label_field')}."
        )
    if rare := next((spellings[label] for label, count in counts.items() if count == 1), None):
        warn(f"{places[rare]} is the only row of the class {rare[:40]!r}; mend it if it is a slip.")
    if not words:
        return sorted(spellings, key=int)
    return [spellings[label] if label in words else label for label in sorted(spellings)]


def _require_one_class(cell: str, place: str, known: Collection[str]) -> None:
    """Refuse a missing label, a fractional score, and a list such as [0, 1] or "art, sport"."""
    label = _canonical(cell)
    if _MISSING.fullmatch(label):
        raise InputError(f"{place} lacks a label; mend or remove the row.")
    parts = [_canonical(part.strip()) for part in re.split("[,;|]", cell)]
    if _NUMBER.fullmatch(label):
        what = "" if label.lstrip("-").isdigit() else "a fractional score"
    else:
        is_list = re.fullmatch(r"\[.*\]|\{.*\}", cell) and not re.fullmatch(r"\[[^\W\d]+\]", cell)
        is_joined = len(parts) > 1 and all(part in known for part in parts)
        what = "a list of labels" if is_list or is_joined else ""
    if what:
        raise InputError(
            f"{place} has {what}, {cell[:40]!r}, and pympo learns and scores one class for each "
            f"text. Name a column of classes with {option('label_field')}, or give the model an "
            "adapter with pympo.add_adapter and train it in transformers' Trainer."
        )
