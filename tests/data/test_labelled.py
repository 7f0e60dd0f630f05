import csv
import json
import tracemalloc
from collections import Counter
from pathlib import Path

import pytest

from pympo import InputError
from pympo.data.labelled import read_labelled

CLASSES = ["NEGATIVE", "POSITIVE"]
TEXTS = [("a café, and warm",), ('he said "no"; twice',), ("fine",)]
CSV = 'text,label\n"a café, and warm",1\n"he said ""no""; twice",0\nfine,1\n'
TSV = 'text\tlabel\na café, and warm\t1\nhe said "no"; twice\t0\nfine\t1\n'
RECORDS = [{"id": 7, "text": t, "label": y} for (t,), y in zip(TEXTS, [1, 0, 1], strict=True)]


@pytest.fixture
def remarks(monkeypatch):
    said = []
    monkeypatch.setattr("pympo.data.tables.remark", said.append)
    return said


def read(content, name="rows.csv", classes=CLASSES, **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labelled(name, classes, **options)


@pytest.mark.parametrize(
    "content",
    [
        *(CSV, TSV, CSV.encode("utf-8-sig")),
        CSV.replace("\n", "\r\n\r\n"),
        CSV.replace("\n", ",\n"),
        CSV.replace(",1", ",Positive").replace(",0", ", negative "),
        TSV.replace("1", "1.0"),
        TSV.replace("1", "1E+00"),
        TSV.replace("1", "1,0").replace("0\nf", "0,0\nf"),
        TSV.replace("1", "TRUE").replace("0", "false"),
        'text;label\na café, and warm;1,0\n"he said ""no""; twice";0,0\nfine;1,0',
        CSV.replace(",1", ',"1,00"'),
        CSV.replace("label", "label\n,(class)"),
        CSV.replace("text,label", " Text , LABEL"),
        CSV.replace("fine", "\ufefftext,label\nfine"),
        "Reviews,of 2024\n" + CSV,
        *(json.dumps(RECORDS), "\n".join(map(json.dumps, RECORDS)), json.dumps({"rows": RECORDS})),
        json.dumps({"text": [text for (text,) in TEXTS], "label": [True, False, True]}, indent=1),
        "My reviews,\n\n" + CSV,
        'sep=;\nLabel;Text\n1;a café, and warm\n0;"he said ""no""; twice"\n1;fine',
        "".join(f"{k}\t{line}\n" for k, line in enumerate(TSV.splitlines())).removeprefix("0"),
    ],
)
def test_the_same_rows_however_they_were_saved(content):
    found = read(content)
    assert (found.texts, found.labels) == (TEXTS, [1, 0, 1])


def test_a_stray_quote_in_a_tsv_swallows_no_row():
    assert read('text\tlabel\n" so\t1\nbad\t0\nends"\t1\n').texts == [
        ('" so',),
        ("bad",),
        ('ends"',),
    ]


def test_a_decimal_comma_is_no_delimiter():
    found = read("text;label\ngood;1,0\nbad;0,0\n")
    assert (found.texts, found.labels) == ([("good",), ("bad",)], [1, 0])


def test_a_title_is_not_left_out_without_a_word(remarks):
    read("Reviews,\n\n" + CSV)
    assert remarks == ["The header of rows.csv is line 3; the lines above it are left out."]


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("columns", [1, 2])
def test_whatever_the_csv_module_writes_is_read_back(columns, delimiter):
    texts = ["two\nlines", 'a "quote"', '"', "a, b; c", "x" * 200_000, "blank\n\nline"]
    with Path("rows.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [row[:columns] for row in [("text", "label"), *zip(texts, "010101", strict=True)]]
        )
    assert read_labelled("rows.csv", CLASSES).texts == [(text,) for text in texts]


def test_named_columns():
    content = "title,Body,year,topic\na,b,2020,art\nc,d,2021,art\ne,f,2020,law\ng,h,2021,law\n"
    found = read(content, classes=None, text_field="title,body", label_field="topic")
    assert (found.texts[0], found.labels) == (("a", "b"), [0, 0, 1, 1])
    assert found.classes == ["art", "law"]
    listing = "it has 'title', 'Body', 'year', 'topic'. Name .* with"
    for options, message in [
        ({}, f"{listing} text_field"),
        ({"text_field": "body"}, f"no labels .* {listing} label_field"),
        ({"text_field": "bdy"}, f"no column named 'bdy'; {listing} text_field"),
        ({"text_field": "body", "label_field": "body"}, "both the text and the label"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content, classes=None, **options)


def test_memory_is_a_few_times_the_file():
    content = "text,label\n" + "".join(f"{'word ' * 19}{k},1\n" for k in range(20_000))
    Path("rows.csv").write_text(content)
    tracemalloc.start()
    found = read_labelled("rows.csv", CLASSES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found.texts) == 20_000
    assert peak < 4.5 * len(content)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("sentence2,sentence1,id", "ba"),
        ("query,passage,id", "ab"),
        ("text,query,query_id", "ba"),
        ("search query,source,document", "ac"),
        ("id,question,doc_id", "b"),
        ("comment,text,year", "b"),
        ("query,body,id", None),
        ("question,context,answer", None),
        ("text,text2,id", None),
        ("review,comment,id", None),
    ],
)
def test_a_text_is_never_parted_from_its_query(header, expected):
    content = f"{header}\na,b,c\n"
    if expected:
        assert read(content).texts == [tuple(expected)]
    else:
        with pytest.raises(InputError, match="not clear which column"):
            read(content)


def test_any_other_column_may_be_a_rerankers_query():
    with pytest.raises(InputError, match="it has 'q', 'text'"):
        read("q,text\na,b\n", classes=(), may_rerank=True)
    assert read("id,text,label\n1,b,0.5\n", classes=(), may_rerank=True).texts == [("b",)]


def labelled(*labels, classes=None):
    records = [{"text": "a", "label": label} for label in labels]
    return read(json.dumps(records), classes=classes)


def test_classes_that_are_named_by_numbers():
    assert labelled(1, 3, classes=["1", "2", "3"]).labels == [0, 2]
    assert labelled(1.0, 2.0, classes=["1", "2", "3"]).labels == [0, 1]


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["NA", "eu", "None", "EU"], ["eu", "NA", "None"]),
        ([10, "2,0", -1], ["-1", "2", "10"]),
        (["Food, drink", "[other]"], ["[other]", "Food, drink"]),
    ],
)
def test_new_classes_are_the_labels(labels, classes):
    assert labelled(*labels, *labels).classes == classes


@pytest.mark.parametrize("classes", [None, ["0", "1"]])
@pytest.mark.parametrize(
    ("label", "message"),
    [
        *((each, "a list of labels") for each in ([0, 1], [], "['a']", "0|1", "0, 1")),
        *((each, "a fractional score") for each in (0.5, "2,5")),
        *((each, "lacks a label") for each in (None, "#DIV/0!")),
        *((each, repr(each)) for each in ("NA", "about 1")),
    ],
)
def test_what_is_not_one_class_is_refused_as_what_it_is(label, message, classes):
    with pytest.raises(InputError, match=f"Record 3 .* {message}"):
        labelled(0, 1, label, 0, 1, classes=classes)


def test_labels_that_are_unlikely_to_be_classes():
    with pytest.raises(InputError, match="only one class"):
        labelled("a", "A")
    with pytest.raises(InputError, match="30 different labels"):
        labelled(*range(30))
    with pytest.warns(UserWarning, match=r"Record 3 .* only row of the class 'good.'"):
        labelled("good", "bad", "good.", "Good", "bad")


def test_texts_alone():
    found = read("one, two\nthree, four\n", "lines.txt")
    assert (found.texts, found.labels) == ([("one, two",), ("three, four",)], None)
    assert read('text\n"one, two"\nthree, four\n').texts == found.texts


def test_lines_of_pairs_are_not_taken_for_single_texts():
    with pytest.raises(InputError, match="needs a header"):
        read("why\tbecause\nwho\tnobody\n", "pairs.txt")
    assert read("query\ttext\nwhy\tbecause\n", "pairs.txt").texts == [("why", "because")]


def test_a_title_above_one_column_is_no_text():
    assert read("My report\n\ntext\na\nb\n").texts == [("a",), ("b",)]
    assert read("a\ntext\nb\n", "lines.txt").texts == [("a",), ("text",), ("b",)]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([k % 10 for k in range(200)], dict.fromkeys(range(10), 2)),
        ([0] * 96 + [1] * 3 + [2], {0: 10, 1: 1}),
    ],
    ids=["cycling", "rare"],
)
def test_a_tenth_of_each_class_is_held_out(labels, expected):
    found = labelled(*labels, classes=[str(k) for k in range(10)])
    val, train = found.indices("val"), found.indices("train")
    assert Counter(labels[k] for k in val) == expected
    assert sorted(val + train) == list(range(len(labels)))


def test_the_held_out_rows_are_a_draw_that_never_changes():
    assert read("a\n" * 40, "lines.txt").indices("val") == [3, 15, 25, 35]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("text,label\n", "no rows"),
        ("text,label\n,1\n,0\n", "no rows with a text"),
        (CSV + "odd,2\n", "Line 5 .* '2'; use the model's classes: '0 or NEGATIVE', '1 or POS"),
        (CSV + "Total,1\n", "holds totals"),
        (CSV + "odd,\n", "Line 5 .* lacks a label"),
        (CSV + "one, two,1\n", "Line 5 .* 2 columns, but 3"),
        ('[{"text": "a", "label": 1}, {"text": "b"}]', "Record 2 .* lacks a label"),
        ('{"text": "a", "label": 1}\n{"label": 1}', "Line 2 .* no text"),
        ('[["a", 1]]', "not a JSON object"),
        (CSV + '"open,1\nbad,0\n', "Line 5 .* stray quote"),
        ("a,1\nb,0\n", "it has 'a', '1'.* needs a header"),
        ("text,class,category\na,1,0\n", "Several columns"),
        (CSV.encode("cp1252"), "not valid UTF-8 .* 0xE9 .* encoding"),
        (b"PK\3\4\0\0\0\1" * 9, "binary"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_explained(content, message):
    with pytest.raises(InputError, match=message):
        read(content)
