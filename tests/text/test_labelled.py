from dataclasses import replace
from pathlib import Path

import pytest

from pympo import InputError
from pympo.text.labelled import read_labelled

CLASSES = ["NEGATIVE", "POSITIVE"]
TEXTS = [("a café, and warm",), ('he said "no"; twice',), ("fine",)]
CSV = 'text,label\n"a café, and warm",1\n"he said ""no""; twice",0\nfine,1\n'
TSV = 'a café, and warm\t1\nhe said "no"; twice\t0\nfine\t1\n'


def read(content, name="rows.csv", classes=CLASSES):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labelled(name, classes)


@pytest.mark.parametrize(
    "content",
    [
        *(CSV, TSV, CSV.partition("\n")[2], "Satz\tNote\n" + TSV),
        *(CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "windows-1252")),
        CSV.replace("\n", "\r\n\r\n"),
        CSV.replace("\n", ",\n"),
        CSV.replace(",1", ",Positive").replace(",0", ", negative "),
        TSV.replace("1", "1.0"),
        TSV.replace("1", "1E+00"),
        "My reviews,\n\n" + CSV,
        'sep=;\nLabel;Text\n1;a café, and warm\n0;"he said ""no""; twice"\n1;fine',
        'a café, and warm;1\n"he said ""no""; twice";0\nfine;1',
        "".join(f"{k}\t{line}\n" for k, line in enumerate(TSV.splitlines())),
        "idx\tsentence\tlabel\n" + "".join(f"0\t{line}\n" for line in TSV.splitlines()),
    ],
)
def test_the_same_rows_however_they_were_saved(content):
    found = read(content)
    assert (found.texts, found.labels) == (TEXTS, [1, 0, 1])


def test_a_stray_quote_in_a_tsv_swallows_no_row():
    assert read('" so\t1\nbad\t0\nends"\t1\n').texts == [('" so',), ("bad",), ('ends"',)]


def test_a_quoted_text_may_span_lines():
    assert read('text,label\n"one,\ntwo",1\n').texts == [("one,\ntwo",)]


def test_pairs():
    assert read("label,sentence2,sentence1\n1,b,a\n").texts == [("a", "b")]
    assert read("a b\tc d\t1\n").texts == [("a b", "c d")]


def test_classes_that_are_named_by_numbers():
    assert read("a,1\nb,3\n", classes=["1", "2", "3"]).labels == [0, 2]


def test_texts_alone():
    found = read("one, two\nthree, four\n", "lines.txt")
    assert (found.texts, found.labels) == ([("one, two",), ("three, four",)], None)
    assert read('text\n"one, two"\n"three, four"\n') == replace(
        found, name=str(Path("rows.csv").absolute())
    )


def test_val_is_every_tenth_row():
    found = read("".join(f"row {k},{k // 10}\n" for k in range(20)))
    assert found.indices("val") == [9, 19]
    assert found.indices("train") == [*range(9), *range(10, 19)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("text,label\n", "no rows"),
        ("text,label\n,1\n,0\n", "text column .* is empty"),
        (CSV + "odd,2\n", "Line 5 .* '2'; use the model's classes, 0 or NEGATIVE, 1 or POSITIVE"),
        (CSV + "odd,\n", "Line 5 .* label ''"),
        (CSV + "one, two,1\n", "Line 5 .* 3 columns"),
        ("a,1,0\nb,0,0\n", "Several columns"),
        ("a,good\nb,bad\n", "No column"),
        ("x1,some text,1\nx2,more text,0\n", "which column"),
        (b"PK\3\4\0\0\0\1" * 9, "binary"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_explained(content, message):
    with pytest.raises(InputError, match=message):
        read(content)
