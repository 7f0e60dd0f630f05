import csv
import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import pytest

from pympo import InputError
from pympo.text.labelled import read_labelled

CLASSES = ["NEGATIVE", "POSITIVE"]
TEXTS = [("a café, and warm",), ('he said "no"; twice',), ("fine",)]
CSV = 'text,label\n"a café, and warm",1\n"he said ""no""; twice",0\nfine,1\n'
TSV = 'a café, and warm\t1\nhe said "no"; twice\t0\nfine\t1\n'
RECORDS = [{"id": 7, "text": t, "label": y} for (t,), y in zip(TEXTS, [1, 0, 1], strict=True)]


@pytest.fixture
def remarks(monkeypatch):
    said = []
    monkeypatch.setattr("pympo.text.labelled.remark", said.append)
    return said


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
        TSV.replace("1", "1,0").replace("0\nf", "0,0\nf"),
        TSV.replace("1", "TRUE").replace("0", "false"),
        'text;label\na café, and warm;1,0\n"he said ""no""; twice";0,0\nfine;1,0',
        CSV.replace(",1", ',"1,00"'),
        CSV.replace('",', '" , '),
        CSV.replace('""no""', '\\"no\\"'),
        "Reviews,of 2024\n" + CSV,
        *(json.dumps(RECORDS), "\n".join(map(json.dumps, RECORDS)), json.dumps({"rows": RECORDS})),
        json.dumps({"text": [text for (text,) in TEXTS], "label": [True, False, True]}, indent=1),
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


@pytest.mark.parametrize("header", ["", "text;label\n"])
def test_a_decimal_comma_is_no_delimiter(header):
    found = read(header + "good;1,0\nbad;0,0\n")
    assert (found.texts, found.labels) == ([("good",), ("bad",)], [1, 0])
    with pytest.raises(InputError, match="label '2,0'"):
        read(header + "good;1,0\nbad;2,0\n")


def test_a_stray_quote_in_a_csv_is_a_character_and_is_mentioned(remarks):
    found = read('label,text\n1,"open\n0,bad\n1,"a, b"\n0,"so" bad\n1,"never closed\n0,last\n')
    texts = ['"open', "bad", "a, b", '"so" bad', '"never closed', "last"]
    assert (found.texts, found.labels) == ([(text,) for text in texts], [1, 0] * 3)
    assert remarks == ["Line 2 of rows.csv has a stray quote, which is read as a plain character."]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ('label,text\n1,"a\n0,b\n1,c"\n', "3 lines that each look like a row"),
        ("lost its label,\na,1\nb,0\n", "as a title or a repeated header: line 1."),
        (CSV + CSV, "repeated header: line 5."),
    ],
)
def test_no_row_is_lost_without_a_word(content, said, remarks):
    read(content)
    assert said in remarks[0]


@pytest.mark.parametrize("columns", [1, 2])
def test_whatever_the_csv_module_writes_is_read_back(columns):
    texts = ["two\nlines", 'a "quote"', '"', "a, b; c", "x" * 200_000, "blank\n\nline"]
    with Path("rows.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [row[:columns] for row in [("text", "label"), *zip(texts, "010101", strict=True)]]
        )
    assert read_labelled("rows.csv", CLASSES).texts == [(text,) for text in texts]


def test_a_named_column():
    Path("rows.csv").write_text("title,body,label\na b,c d,1\n")
    assert read_labelled("rows.csv", CLASSES, text_field="body").texts == [("c d",)]
    with pytest.raises(InputError, match=r"no column named 'bdy'.* 'title', 'body'"):
        read_labelled("rows.csv", CLASSES, text_field="bdy")


def test_memory_is_a_few_times_the_file():
    content = "text,label\n" + "".join(f"{'word ' * 19}{k},1\n" for k in range(20_000))
    Path("rows.csv").write_text(content)
    tracemalloc.start()
    found = read_labelled("rows.csv", CLASSES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found.texts) == 20_000
    assert peak < 4.5 * len(content)


def test_pairs():
    assert read("label,sentence2,sentence1\n1,b,a\n").texts == [("a", "b")]
    assert read("a b\tc d\t1\n").texts == [("a b", "c d")]


def test_classes_that_are_named_by_numbers():
    assert read("a,1\nb,3\n", classes=["1", "2", "3"]).labels == [0, 2]
    assert read("a,1.0\nb,2.0\n", classes=["1", "2", "3"]).labels == [0, 1]


def test_texts_alone():
    found = read("one, two\nthree, four\n", "lines.txt")
    assert (found.texts, found.labels) == ([("one, two",), ("three, four",)], None)
    assert read('text\n"one, two"\n"three, four"\n') == replace(
        found, name=str(Path("rows.csv").absolute())
    )


def test_a_title_above_one_column_is_no_text():
    assert read("My report\n\ntext\na\nb\n").texts == [("a",), ("b",)]
    assert read("a\ntext\nb\n", "lines.txt").texts == [("a",), ("text",), ("b",)]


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
        ('[{"text": "a", "label": 1}, {"text": "b"}]', "Record 2 .* label ''"),
        ('{"text": "a", "label": 1}\n{"label": 1}', "Line 2 .* no text"),
        ('[["a", 1]]', "not a JSON object"),
        ("a,n/a\nb,0\nc,1\n", "Line 1 .* label 'n/a'"),
        (",1\n,0\n", "which column"),
        ("a,1,0\nb,0,0\n", "Several columns"),
        ("a,good\nb,bad\n", "No column"),
        ("x1,some text,1\nx2,more text,0\n", "which column"),
        (b"PK\3\4\0\0\0\1" * 9, "binary"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_explained(content, message):
    with pytest.raises(InputError, match=message):
        read(content)
