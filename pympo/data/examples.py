"""The inputs of a model that writes text, each perhaps with the text that it should write."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TextIO

from pympo.data.columns import content_columns, folded, label_column, listed, text_columns
from pympo.data.corpus import documents_of
from pympo.data.labelled import LabelledTexts
from pympo.data.sources import Names, absolute_sources, normalise, open_text, require_text
from pympo.data.tables import Row, read_table
from pympo.errors import InputError, option
from pympo.system.progress import remark

_SOURCES = (
    *("source", "src", "sourcetext", "input", "inputs", "inputtext"),
    *("text", "sentence", "article", "document", "prompt", "question"),
)
_TARGETS = (
    *("target", "tgt", "targettext", "targets", "output", "outputtext", "reference"),
    *("translation", "summary", "highlights", "completion", "response", "answer"),
)

Example = tuple[str, str | None]


@dataclass(frozen=True)
class Examples(LabelledTexts):
    targets: Sequence[str | None] = ()
    """For each row, the right text if it is known. They only score, and are never trained on."""


def read_sources(
    data: Names,
    encoding: str | None = None,
    text_field: str | None = None,
    label_field: str | None = None,
) -> Examples:
    """Files with one source a line, or tables. A repeated source is read once, with its first
    target, or it could be both calibrated on and held out."""
    sources, found = absolute_sources(data), dict[str, str | None]()
    documents = documents_of(sources)
    for document in documents:
        require_text(content := document.read(), document.name, encoding)
        with open_text(content, document.name, encoding) as stream:
            for source, target in _examples(stream, document.name, text_field, label_field):
                if source and not found.get(source):
                    found[source] = target
    name = documents[0].name if documents[0].is_piped else sources[0]
    if not found:
        raise InputError(f"{name} has no sources; name a file with one text a line.")
    return Examples(name, [(source,) for source in found], None, targets=[*found.values()])


def target_in(row: Row, column: str | None) -> str | None:
    """None if there is no such column, or if its cell is empty."""
    if column is None or row.fields.get(column) is None:
        return None
    return normalise(row.text(column)).strip() or None


def usual_column(columns: Sequence[str], names: Sequence[str]) -> str | None:
    """The column that has the earliest of these folded names."""
    return next((column for name in names for column in columns if folded(column) == name), None)


def _examples(
    stream: TextIO, name: str, text_field: str | None, label_field: str | None
) -> Iterator[Example]:
    table = read_table(stream, name, text_field, label_field, known=(*_SOURCES, *_TARGETS))
    if table is not None or text_field or label_field:
        source, target = _columns(name, table.columns if table else [], text_field, label_field)
        for row in table.rows if table else ():
            yield target_in(row, source) or "", target_in(row, target)
        return
    lines = [text for line in stream if (text := normalise(line).strip())]
    pairs = [line for line in lines if "\t" in line]
    if 2 * len(pairs) > len(lines):  # each would pass for one source
        raise _unclear(name, pairs[0].split("\t"))
    yield from ((line, None) for line in lines)


def _columns(
    name: str, columns: Sequence[str], text_field: str | None, label_field: str | None
) -> tuple[str, str | None]:
    """Those of the sources and of the targets."""
    target = label_column(name, columns, label_field) if label_field else None
    if text_field:
        source, *second = text_columns(name, columns, text_field, target)
        if second and target:
            raise InputError(
                f"{option('text_field')} names the targets' column already; "
                f"leave out {option('label_field')}."
            )
        target = second[0] if second else target
    elif (usual := usual_column([c for c in columns if c != target], _SOURCES)) is not None:
        source = usual
    else:
        raise _unclear(name, columns)
    others = [column for column in columns if column != source]
    if not (target := target or usual_column(others, _TARGETS)) and content_columns(others, None):
        remark(f"{name} is read without targets; name their column with {option('label_field')}.")
    return source, target


def _unclear(name: str, columns: Sequence[str]) -> InputError:
    return InputError(
        f"It is not clear which column of {name} holds the sources; it has {listed(columns)}. "
        "A table needs a header such as source,target, or name its columns as in "
        f"{option('text_field', 'english,german')}."
    )
