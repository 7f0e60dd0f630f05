"""Which row of a table is its header, and which columns hold the texts and the labels."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pympo.errors import InputError, option
from pympo.text.tables import Row

_LABEL_HEADINGS = ("label", "labels", "goldlabel", "class", "target", "sentiment", "category", "y")
_TEXT_HEADINGS = (
    *(("text", "textpair"), ("text1", "text2"), ("texta", "textb"), ("sentence1", "sentence2")),
    *(("premise", "hypothesis"), ("question1", "question2"), ("question", "sentence")),
    *(("text",), ("sentence",), ("review",), ("comment",), ("content",), ("tweet",)),
)
_INDEX_HEADINGS = ("", "id", "idx", "index", "unnamed0")
_HEADINGS = {*_LABEL_HEADINGS, *(heading for group in _TEXT_HEADINGS for heading in group)}
_NAME_THEM = "give it a header that names the columns text and label, or text1, text2 and label"
_NUMBER = re.compile(r"[-+]?(\d{1,30}([.,]\d*)?|[.,]\d+)([eE][-+]?\d\d?)?")
_MISSING = re.compile(r"nan|-?inf|n/?a|null|none|#.*[!?]|#n/a|[-?]?", re.IGNORECASE)
_TITLE_ROWS = 10  # the most that may stand above a header


class Classes:
    """A label is the name of a class, in any case, or its number from 0."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._by_name = {_canonical(name): k for k, name in enumerate(names)}
        self._by_number = {str(k): k for k in range(len(names))}
        self._by_number |= {"false": 0, "true": 1} if len(names) == 2 else {}

    def __str__(self) -> str:
        shown = ", ".join(
            name if name == str(k) else f"{k} or {name}" for k, name in enumerate(self._names[:6])
        )
        return (shown or "such as 0 and 1") + (" and so on" if len(self._names) > 6 else "")

    def may_be_label(self, cell: str) -> bool:
        label = _canonical(cell)
        return label in self._by_name or label in self._by_number or bool(_NUMBER.fullmatch(cell))

    def decode(self, cells: Iterable[str]) -> dict[str, int | None]:
        """Classes may be named "1" to "5", so a column is read all as names if it can be."""
        labels = {cell: _canonical(cell) for cell in cells}
        are_names = all(label in self._by_name for label in labels.values())
        meanings = self._by_name if are_names else self._by_name | self._by_number
        return {cell: meanings.get(label) for cell, label in labels.items()}


def class_names(cells: Iterable[str]) -> list[str]:
    """The classes that these labels name, in order, each as it was first spelt.

    A mark for a missing value is none, though "none" may well be a class among words.
    """
    spellings: dict[str, str] = {}
    for cell in cells:
        spellings.setdefault(label := _canonical(cell), label if _NUMBER.fullmatch(cell) else cell)
    names = [name for name in spellings.values() if not _MISSING.fullmatch(name)]
    if all(map(_NUMBER.fullmatch, names)):
        return sorted(names, key=lambda name: float(name.replace(",", ".")))
    return sorted(names + ([spellings["none"]] if "none" in spellings else []), key=str.casefold)


@dataclass(frozen=True)
class Columns:
    first: Row
    """The header, or else the first row of data. Any rows above it are a title."""
    has_header: bool
    texts: list[int]
    label: int | None
    remarks: list[str]
    """What was guessed."""


def named_header(
    rows: list[Row], classes: Classes, text_field: str | None, *, may_have_title: bool = True
) -> Row | None:
    """The first row with a known heading, unless labelled rows come before it."""
    known = _HEADINGS | {_heading(text_field)} if text_field else _HEADINGS
    label_columns = _label_like(rows, range(max(len(row.cells) for row in rows)), classes)
    for row in rows[: _TITLE_ROWS if may_have_title else 1]:
        headings = sum(_heading(cell) in known for cell in row.cells)
        if headings < 2 and _label_like([row], label_columns, classes):
            return None
        if headings:
            return row
    return None


def find_columns(
    name: str, rows: list[Row], classes: Classes, text_field: str | None, header: Row | None
) -> Columns:
    """From a table's first rows. `header` is the one that is known to be so, if any."""
    remarks = []
    titled = (row for row in rows if sum(map(bool, row.cells)) > 1)
    first = header or next(titled, rows[0])
    rows = rows[rows.index(first) :]
    width = len(first.cells)
    used = [k for k in range(width) if any(any(row.cells[k : k + 1]) for row in rows)]
    labels = _label_like(rows[1:], used, classes) if header is None and width > 1 else []
    is_missing = any(_MISSING.fullmatch(first.cells[k]) for k in labels)
    if labels and not is_missing and not _label_like([first], labels, classes):
        header = first
        remarks.append(f"Line {first.line} of {name} has no label, so it is taken for a header.")
    headings = [_heading(cell) for cell in header.cells] if header else []
    if not (body := rows[1:] if header else rows):
        raise InputError(f"{name} has a header and no rows; name a file with some.")
    unindexed = [k for k in used if not headings or headings[k] not in _INDEX_HEADINGS]
    numeric = _label_like(body, unindexed, classes) if width > 1 else []
    label = _label_column(name, headings, numeric, body, classes)
    if label is None and len(used) > 1 and not header:
        raise InputError(f"No column of {name} holds the model's classes, {classes}; {_NAME_THEM}.")
    texts = _named_texts(name, header, headings, text_field)
    if texts is None:
        texts = [k for k in unindexed if k != label and k not in numeric]
        have_spaces = (any(" " in "".join(row.cells[k : k + 1]) for row in body) for k in texts)
        if len(texts) == 2 and all(have_spaces):
            remarks.append(
                f"Columns {texts[0] + 1} and {texts[1] + 1} of {name} are taken for a pair."
            )
        elif len(texts) != 1:
            raise InputError(
                f"It is not clear which column of {name} is the text; "
                + (f"name it with {option('text_field')}." if header else f"{_NAME_THEM}.")
            )
    return Columns(first, header is not None, texts, label, remarks)


def _label_column(
    name: str, headings: list[str], numeric: list[int], rows: list[Row], classes: Classes
) -> int | None:
    for heading in _LABEL_HEADINGS:
        if headings.count(heading) > 1:
            raise InputError(f"Several columns of {name} are named {heading}; rename all but one.")
        if heading in headings:
            return headings.index(heading)
    if len(numeric) > 1:  # the others may number the rows
        decoded = {k: classes.decode("".join(r.cells[k : k + 1]) for r in rows) for k in numeric}
        numeric = [k for k in numeric if None not in decoded[k].values()] or numeric
    if len(numeric) > 1:
        raise InputError(f"Several columns of {name} may be the labels; {_NAME_THEM}.")
    return numeric[0] if numeric else None


def _named_texts(
    name: str, header: Row | None, headings: list[str], text_field: str | None
) -> list[int] | None:
    for group in [(_heading(text_field),)] if text_field else _TEXT_HEADINGS:
        if all(headings.count(heading) == 1 for heading in group):
            return [headings.index(heading) for heading in group]
    if text_field:
        has = f"It has {', '.join(map(repr, header.cells[:8]))}" if header else "It has no header"
        raise InputError(
            f"{name} has no column named {text_field!r}; correct {option('text_field')}. {has}."
        )
    return None


def _label_like(rows: list[Row], columns: Iterable[int], classes: Classes) -> list[int]:
    """The columns in which most cells are numbers or names of classes."""

    def count(column: int) -> int:
        return sum(classes.may_be_label(row.cells[column]) for row in rows if row.cells[column:])

    return [column for column in columns if count(column) > len(rows) / 2]


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def _canonical(label: str) -> str:
    """1.0, 1,0, 01 and 1E+00 all become 1."""
    if _NUMBER.fullmatch(label) and (number := float(label.replace(",", "."))).is_integer():
        return str(int(number))
    return label.casefold()
