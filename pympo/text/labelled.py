"""Texts with their classes, from a CSV, TSV or JSON file."""

import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain, islice
from pathlib import Path

from pympo.errors import InputError, option
from pympo.system.progress import remark, warn
from pympo.text import json_records, tables
from pympo.text.columns import Classes, Columns, class_names, find_columns, named_header
from pympo.text.decoding import normalise
from pympo.text.reader import Reader
from pympo.text.sources import find_documents
from pympo.text.tables import Row
from pympo.text.windows import require_split

TABLE_SUFFIXES = (".csv", ".tsv")
_FEW_CLASSES = 10  # more are believed only if they have two rows each on average


@dataclass(frozen=True)
class LabelledTexts:
    name: str
    texts: list[tuple[str, ...]]
    """For each row, one text or a pair."""
    labels: list[int] | None
    """None for a file of texts alone, which serves to calibrate and to heal."""
    classes: Sequence[str] = ()
    """The names that the labels number."""

    @property
    def sha256(self) -> str:
        """Of the texts alone, since labels play no part in calibration and healing."""
        digest = sha256(b"[")  # of repr(self.texts), without holding all of that
        for k, row in enumerate(self.texts):
            digest.update(f"{', ' if k else ''}{row!r}".encode(errors="replace"))
        digest.update(b"]")
        return digest.hexdigest()

    def indices(self, split: str) -> list[int]:
        """`val` is every tenth row, for files are often sorted by class, and `train` the rest."""
        require_split(split)
        count = len(self.texts)
        rows = [k for k in range(count) if split == "all" or (k % 10 == 9) == (split == "val")]
        if not rows:
            raise InputError(
                f"{self.name} has only {count} rows, and holding out a tenth needs at least 10; "
                f"add more, or evaluate with {option('split', 'all')}."
            )
        return rows


def read_labelled(
    path: str | os.PathLike[str],
    classes: Sequence[str] | None,
    encoding: str | None = None,
    text_field: str | None = None,
) -> LabelledTexts:
    """A label is the name of one of `classes` or its number. Without classes, none is read.

    With None, the classes are those that the file's labels name.
    """
    path, known = Path(path).expanduser(), Classes(classes or ())
    name, pieces = str(path), _read(path, encoding)
    if not any(piece.strip() for piece in pieces):
        raise InputError(f"{path} is empty; name a file with rows of text and label.")
    if is_json := json_records.is_json(name, pieces) or json_records.looks_like_json(pieces[0]):
        columns, rows = _json_table(name, pieces, known, text_field)
    else:
        columns, rows = _delimited_table(name, pieces, known, text_field)
    for guess in columns.remarks:
        remark(guess)
    label = columns.label if classes or classes is None else None
    texts, cells, first_lines = [], [], dict[str, tuple[str, int]]()
    for row in rows if is_json else _body(name, rows, columns):
        texts.append(tuple(row.cells[k] for k in columns.texts))
        if label is not None:  # equal labels share one string
            cells.append(first_lines.setdefault(row.cells[label], (row.cells[label], row.line))[0])
    if not any(map(any, texts)):
        raise InputError(f"The text column of {path} is empty; name a file with texts.")
    are_new, unit = classes is None, "record" if is_json else "line"
    if classes is None:
        classes = _named_classes(path, list(first_lines), len(texts))
        known = Classes(classes)
    meanings = known.decode(first_lines)
    for cell, line in first_lines.values():
        if meanings[cell] is None:
            raise InputError(
                f"{unit.capitalize()} {line} of {path} has the label {cell[:40]!r}; "
                f"use the model's classes, {known}."
            )
    labels = None if label is None else [meanings[cell] or 0 for cell in cells]
    if are_new:
        counts = Counter(labels)
        for cell, line in first_lines.values():
            if counts[meanings[cell] or 0] == 1:
                warn(
                    f"Only {unit} {line} of {path} has the label {cell[:40]!r}, which becomes a "
                    "class of its own; if it is a slip, mend it and any others like it."
                )
                break
    return LabelledTexts(str(path.absolute()), texts, labels, classes)


def _named_classes(path: Path, cells: list[str], rows: int) -> list[str]:
    classes = class_names(cells)
    if not cells:
        raise InputError(
            f"{path} has no labels, and this model can only be fine-tuned as a classifier; "
            "name a file with the columns text and label."
        )
    if len(classes) < 2:
        raise InputError(f"The labels of {path} name fewer than two classes; add rows of another.")
    if len(classes) > max(_FEW_CLASSES, rows / 2):
        raise InputError(
            f"The {rows:,} rows of {path} have {len(classes):,} different labels; give it a column "
            "named label that holds classes, and not scores or numbers of rows."
        )
    return classes


def _read(path: Path, encoding: str | None) -> list[str]:
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file at {path}; a classifier takes a CSV, TSV or JSON file.")
    reader = Reader(encoding)
    pieces = list(reader.read(find_documents(str(path.absolute()))))
    for guess in reader.guesses.values():
        remark(
            f"{path} is not UTF-8; reading it as {guess}, which is a guess. "
            f"{option('encoding')} overrides it."
        )
    if pieces:
        pieces[-1] = pieces[-1].rstrip("\x1a")  # Ctrl-Z, with which DOS ended a file
    return pieces


def _delimited_table(
    name: str, pieces: list[str], classes: Classes, text_field: str | None
) -> tuple[Columns, Iterable[Row]]:
    """A header with known names settles the delimiter. Otherwise the first that makes sense."""
    is_table = json_records.has_suffix(name, *TABLE_SUFFIXES)
    samples = {d: tables.first_rows(pieces, d) for d in tables.likely_delimiters(pieces)}
    for delimiter, sample in samples.items():
        header = sample and named_header(sample, classes, text_field)
        if header and len(header.cells) > 1:
            columns = find_columns(name, sample, classes, text_field, header)
            return columns, tables.read_rows(pieces, delimiter)
    whole = tables.read_rows(pieces, tables.ONE_COLUMN) if is_table else tables.read_lines(pieces)
    lines = list(islice(whole, tables.SAMPLE_ROWS))
    if not lines or not all(samples.values()):
        raise InputError(f"{name} is empty; name a file with rows of text and label.")
    header, problems = named_header(lines, classes, text_field, may_have_title=is_table), []
    if header and header is not lines[0] and samples:  # a row of a table that is one word
        header = None
    for delimiter, sample in () if header else samples.items():
        try:
            columns = find_columns(name, sample, classes, text_field, None)
            return columns, tables.read_rows(pieces, delimiter)
        except InputError as problem:
            problems.append(problem)
    if problems and (is_table or "\t" in samples):  # lines of prose have commas too
        raise problems[0]
    return find_columns(name, lines, classes, text_field, header), chain(lines, whole)


def _body(name: str, rows: Iterable[Row], columns: Columns) -> Iterator[Row]:
    """The rows of data. It says which others it leaves out."""
    first, left_out, doubted = columns.first, [], False
    width = len(first.cells)
    filled = 1 + max(
        columns.label or 0, *columns.texts, *(k for k in range(width) if first.cells[k])
    )
    for row in rows:
        if row.line < first.line or (columns.has_header and row.cells == first.cells):
            left_out += [row.line] if row.line != first.line else []
            continue
        if len(row.cells) < filled or any(row.cells[width:]):
            count = f"{len(row.cells)} columns" if row.cells[1:] else "one column"
            raise InputError(
                f"Line {row.line} of {name} has {count}, and line {first.line} "
                f"has {width}; mend it, or put its text in quotes."
            )
        if row.doubt and not doubted:
            remark(f"Line {row.line} of {name} has {row.doubt}.")
            doubted = True
        yield row
    if left_out:
        listed = ", ".join(map(str, left_out[:5])) + (" and more" if left_out[5:] else "")
        remark(f"Left out of {name} as a title or a repeated header: line {listed}.")


def _json_table(
    name: str, pieces: list[str], classes: Classes, text_field: str | None
) -> tuple[Columns, Iterable[Row]]:
    """The fields of the records are the columns."""
    field = text_field or json_records.DEFAULT_FIELD
    records = json_records.read_records(pieces, name, field)
    head = list(islice(records, tables.SAMPLE_ROWS))
    if not head:
        raise InputError(f"{name} is empty; name a file with records of text and label.")

    def fields(record: json_records.Record) -> dict[str, object]:
        if isinstance(record.value, dict | str):
            return json_records.flattened(record.value, field)
        raise InputError(
            f'{record.place(name)} is not a JSON object; write it as {{"text": ..., "label": ...}}.'
        )

    def cell(value: object, record: json_records.Record) -> str:
        if not isinstance(value, str):
            return "" if value is None else json.dumps(value)
        return normalise(json_records.require_whole_characters(value, record, name)).strip()

    def row(number: int, record: json_records.Record) -> Row:
        found = fields(record)
        return Row(number, [cell(found.get(key), record) for key in header.cells])

    def checked(number: int, record: json_records.Record) -> Row:
        found = fields(record)
        for key in (header.cells[k] for k in columns.texts):
            if not isinstance(found.get(key), str):
                raise InputError(f"{record.place(name)} has no text in a field {key!r}; mend it.")
        return row(number, record)

    keys = (k for r in head for k, v in fields(r).items() if not isinstance(v, dict | list))
    header = Row(0, list(dict.fromkeys(keys)))
    sample = [header, *(row(number, record) for number, record in enumerate(head, 1))]
    columns = find_columns(name, sample, classes, text_field, header)
    return columns, (checked(k, record) for k, record in enumerate(chain(head, records), 1))
