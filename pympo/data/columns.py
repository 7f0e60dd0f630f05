"""Which columns of a table hold the texts and the labels. Only their names decide.

Names are compared without case, spaces and punctuation, so "Text 1" is text1.
"""

import re
from collections.abc import Collection, Sequence

from pympo.errors import InputError, option

_TEXTS = ("text", "sentence", "review", "comment", "content", "tweet", "passage", "document")
_QUERIES = ("query", "question", "prompt")
_ANSWERS = (*_TEXTS, "answer", "context", "completion", "response")
_PAIRS = (
    ("text", "textpair"),
    ("text1", "text2"),
    ("texta", "textb"),
    ("sentence1", "sentence2"),
    ("question1", "question2"),
    ("premise", "hypothesis"),
)
CHATS = ("messages", "conversations")
_LABELS = ("label", "labels", "goldlabel", "class", "target", "sentiment", "category")
_ROW_NUMBERS = ("id", "idx", "index", "unnamed0")
_HALVES = {name for pair in _PAIRS for name in pair} - {"text"}
_USUAL = {*_QUERIES, *_ANSWERS, *_HALVES, *CHATS, *_LABELS, *_ROW_NUMBERS}


def folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def usual_names(*fields: str | None) -> set[str]:
    """The folded names by which a header is known, with those of the `fields` that were given."""
    given = (name for field in fields if field for name in (field, *field.split(",")))
    return (_USUAL | set(map(folded, given))) - {""}


def text_columns(
    file: str, columns: Sequence[str], text_field: str | None, label: str | None = None
) -> tuple[str, ...]:
    """One column or a pair: those of `text_field`, as in "query,passage", or the usual ones."""
    if text_field:
        names = [text_field] if text_field in columns else text_field.split(",")
        if len(names) > 2:
            raise InputError(f"{option('text_field')} names one column or two, not {len(names)}.")
        named = tuple(named_column(file, columns, name.strip(), "text_field") for name in names)
        if label in named:
            raise InputError(
                f"{label!r} would be both the text and the label of {file}; "
                f"name another column with {option('label_field')}."
            )
        return named
    if {"role", "content"} <= set(columns):
        raise InputError(
            f'Each record of {file} is one message; write each chat as {{"messages": [...]}}.'
        )
    if found := _usual_texts(content_columns(columns, label)):
        return found
    raise unclear_texts(file, columns)


def label_column(file: str, columns: Sequence[str], label_field: str | None) -> str | None:
    """The one that `label_field` names, or the usual one, or None if there is none."""
    if label_field:
        return named_column(file, columns, label_field, "label_field")
    found = _among(columns, ["label"]) or _among(columns, _LABELS)
    if len(found) > 1:
        raise InputError(
            f"Several columns of {file} may hold the labels: {listed(found)}. "
            f"Name one with {option('label_field')}."
        )
    return found[0] if found else None


def content_columns(columns: Sequence[str], label: str | None) -> list[str]:
    """All but the `label`, and those that their names mark as labels or identifiers."""
    others = (c for c in columns if c != label and not c.lower().endswith(("_id", " id", ".id")))
    return [column for column in others if folded(column) not in ("", *_LABELS, *_ROW_NUMBERS)]


def unclear_texts(file: str, columns: Sequence[str]) -> InputError:
    return InputError(
        f"It is not clear which column of {file} holds the text; it has {listed(columns)}. "
        f"Name one with {option('text_field')}, or a pair as in "
        f"{option('text_field', 'query,passage')}. A table needs a header, such as text,label."
    )


def listed(columns: Sequence[str], most: int = 20) -> str:
    names = [repr(column[:40]) for column in columns if column]
    return (", ".join(names[:most]) or "none") + (" and more" if names[most:] else "")


def _usual_texts(columns: Sequence[str]) -> tuple[str, ...] | None:
    """Return None if the names are ambiguous. One column of a pair is never taken alone."""
    for pair in _PAIRS:
        first, second = (_among(columns, [name]) for name in pair)
        if len(first) == len(second) == 1:
            return first[0], second[0]
    texts = _among(columns, ["text"]) or _among(columns, CHATS)
    queries = [c for c in columns if folded(c) in _QUERIES or "query" in folded(c)]
    if queries and not _among(texts, CHATS):
        answers = _among(columns, _ANSWERS)
        is_clear = len(queries) == 1 and (len(answers) == 1 or len(columns) == 1)
        return (*queries, *answers) if is_clear else None
    texts = texts or _among(columns, _TEXTS)
    return (texts[0],) if len(texts) == 1 and not _among(columns, _HALVES) else None


def named_column(file: str, columns: Sequence[str], name: str, argument: str) -> str:
    found = [column for column in columns if column == name] or _among(columns, [folded(name)])
    if len(found) != 1:
        raise InputError(
            f"{file} has {'several columns' if found else 'no column'} named {name!r}; "
            f"it has {listed(columns)}. Name one of its columns with {option(argument)}."
        )
    return found[0]


def _among(columns: Sequence[str], names: Collection[str]) -> list[str]:
    return [column for column in columns if column and folded(column) in names]
