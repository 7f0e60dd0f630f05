import gzip
import io
import json
import os
import shutil
import sys
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import pytest
from click.testing import CliRunner

from pympo import InputError, limits
from pympo.cli import main
from pympo.data.corpora import find_corpus
from pympo.data.corpus import CorpusRecord, read_corpus, reopen_corpus


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def text_of(corpus):
    return b"".join(corpus.pieces).decode()


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (["d/b.txt", Path("d/a.txt")], "b\na"),
        (["d/a.txt", "d/b.txt", "./d/../d/a.txt"], "a\nb\n"),
        ("d", "Z\nnested\na\nb\nc"),
        ("d/?.txt", "Z\na\nb\n"),
        ("d/**/[ax].txt", "nested\na"),
        ("[1].txt", "bracketed"),
    ],
)
def test_the_order_is_as_named_and_then_by_path(data, expected, monkeypatch):
    write({"d/b.txt": "b\r\n", "d/a.txt": "a", "d/Z.txt": "Z".encode("utf-8-sig"), "d/empty": ""})
    write({"d/a/x.txt": "nested", "d/c.gz": gzip.compress(b"c"), "[1].txt": "bracketed"})
    write({"d/.hidden": "no", "d/run/run.json": "{}", "d/run/metrics.jsonl": "{}"})
    corpus = read_corpus(data)
    assert text_of(corpus) == expected
    monkeypatch.chdir("d/a")
    assert text_of(reopen_corpus(corpus.record)) == expected


def test_a_pattern_in_a_folder_whose_name_looks_like_one(monkeypatch):
    write({"[old]/a.txt": "a"})
    monkeypatch.chdir("[old]")
    assert text_of(reopen_corpus(read_corpus("*.txt").record)) == "a"


def test_a_binary_file_is_left_out_of_a_folder_and_refused_by_name():
    write({"d/a.txt": "a", "d/b.png": b"\x89PNG\0\0\0\rIHDR\0\0"})
    with pytest.warns(UserWarning, match=r"binary .*b\.png"):
        corpus = find_corpus(None, data="d")
    assert text_of(corpus) == text_of(reopen_corpus(corpus.record)) == "a"
    with pytest.raises(InputError, match="binary"):
        read_corpus(["d/a.txt", "d/b.png"])


@pytest.mark.parametrize(("name", "encoding"), [("b.txt", "utf-16"), ("b.csv", "cp1251")])
def test_a_text_that_does_not_decode_is_not_left_out_of_a_folder(name, encoding):
    write({"d/a.txt": "a", f"d/{name}": "text\nда".encode(encoding)})
    with pytest.raises(InputError, match=f"{name} is not valid UTF-8"):
        read_corpus("d")


def test_the_limit_is_on_all_files_as_unpacked(monkeypatch):
    monkeypatch.setattr(limits, "CORPUS_BYTES", 100)
    write({"a": "a" * 60, "b": "b" * 60, "c.gz": gzip.compress(b"c" * 120)})
    for data in (["a", "b"], "c.gz"):
        with pytest.raises(InputError, match="is 120, and the limit is 100"):
            read_corpus(data)


@pytest.mark.parametrize("data", [[], "", 7, b"a.txt", ["a.txt", None], "some\ntext"])
def test_what_names_no_file(data):
    with pytest.raises(InputError, match="data takes the name"):
        read_corpus(data)


RECORDS = [{"id": 1, "text": 'Café "one"\r\nline\u2028'}, {"text": None}, {"text": "e\u0301 🙂"}]
LINES = "\n".join(map(json.dumps, RECORDS)) + "\n"
UNESCAPED = "\r\n\r\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", LINES),
        ("a.NDJSON", UNESCAPED.encode("utf-8-sig")),
        ("a.jsonl.gz", gzip.compress(UNESCAPED.encode(), mtime=0)),
        ("a.json", LINES),
    ],
    ids=["escaped", "marked", "packed", "by its first line"],
)
def test_json_lines_give_their_text(name, content):
    write({name: content})
    corpus = read_corpus(name)
    assert text_of(corpus) == 'Café "one"\nline\u2028\né 🙂'
    assert reopen_corpus(corpus.record).pieces == corpus.pieces


ROWS = [{"id": 1, "text": "a é"}, {"id": 2, "text": "b"}]
SHAPES = {
    "array": ROWS,
    "strings": ["a é", "b"],
    "wrapped": {"version": "1", "tags": ["x"], "data": ROWS},
    "wrapped strings": {"sentences": ["a é", "b"]},
    "lists": {"id": [1, 2], "text": ["a é", "b"]},
    "columns": {"id": {"0": 1, "1": 2}, "text": {"0": "a é", "1": "b"}},
    "index": {"0": ROWS[0], "1": ROWS[1]},
    "split": {"columns": ["id", "text"], "index": [0, 1], "data": [[1, "a é"], [2, "b"]]},
    "one record": {"text": "a é\nb", "tags": ["x"]},
}


@pytest.mark.parametrize("name", ["a.json", "a.jsonl", "a"])
@pytest.mark.parametrize("indent", [None, 2])
def test_every_usual_shape_of_json_gives_its_text(name, indent):
    contents = [json.dumps(value, indent=indent) for value in SHAPES.values()]
    for content in [*contents, "\n".join(json.dumps(row, indent=indent) for row in ROWS)]:
        write({name: content})
        corpus = read_corpus(name)
        assert text_of(corpus) == text_of(reopen_corpus(corpus.record)) == "a é\nb", content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"text": "a"},\n{"text": "b"}', "line 2 .* is not JSON"),
        ('[{"text": "a"}, {"body": "b"}]', "Record 2 .* no text in 'text'"),
        ('{"train": [{"text": "a"}], "test": [{"text": "b"}, {"text": "c"}]}', "'train', 'test'"),
        ('{"rows": [{"row": {"text": "a"}}]}', "it has 'row.text'"),
        ("[1, 2]", "not a JSON object"),
        ("[]", "empty"),
    ],
)
def test_other_json_is_refused_and_never_taken_for_text(content, message):
    write({"a.json": content})
    with pytest.raises(InputError, match=message):
        read_corpus("a.json")


@pytest.mark.parametrize(
    "text", ["[Enter ROMEO]\nHe speaks.", "{{title}} and so on", '["no" he said]']
)
def test_prose_that_opens_with_a_bracket_is_prose(text):
    write({"a.md": text})
    assert text_of(read_corpus("a.md")) == text


def test_a_folder_leaves_out_json_without_texts_unless_a_model_was_trained_on_it():
    write({"d/a.jsonl": '{"text": "a"}', "d/settings.json": '{"size": 1}'})
    with pytest.warns(UserWarning, match=r"tables without texts.*settings\.json"):
        corpus = find_corpus(None, data="d")
    assert text_of(corpus) == text_of(reopen_corpus(corpus.record)) == "a"
    digest = sha256(b'a\n{"size": 1}').hexdigest()
    former = replace(corpus.record, sha256=digest, text_field="text")
    for data in (None, "d"):
        assert text_of(find_corpus(former, data=data)) == 'a\n{"size": 1}'


@pytest.mark.parametrize(("data", "out"), [("**/*.jsonl", "runs/a"), ("d", "d"), ("d/*", "d")])
def test_a_run_never_joins_its_corpus(data, out, cli, tiny_flags, text):
    write({"d/a.jsonl": json.dumps({"text": text})})
    loss = cli.json("train", "--dense", *tiny_flags[2:], "--steps", 1, "--data", data, "--out", out)
    assert cli.json("eval", out)["loss"] == loss["loss"]


def test_a_run_does_not_hide_a_part_of_its_corpus():
    write({"d/a.txt": "a", "d/more/b.txt": "b"})
    read_corpus("d").bound_for(Path("d/new"))
    with pytest.raises(InputError, match="holds a part of the corpus"):
        read_corpus("d").bound_for(Path("d/more"))


def test_empty_records_and_unparsed_json_are_mentioned(monkeypatch):
    said = []
    monkeypatch.setattr("pympo.data.corpora.remark", said.append)
    write({"a.jsonl": LINES, "b.txt": LINES})
    find_corpus(None, data=["a.jsonl", "b.txt"])
    first, second, third = said
    assert first.startswith("Reading 'text' of") and first.endswith("a.jsonl, and not 'id'.")
    assert second.endswith("a.jsonl without a text: 1.")
    assert "b.txt is read as plain text" in third


@pytest.mark.parametrize(
    ("name", "content", "field"),
    [
        ("a.csv", 'id,Text,label\n1,"a, é",x\n2,b,y\n', None),
        ("a.TSV", "Poems\n\nyear\tbody\n1999\ta, é\n2000\tb\n", "body"),
        ("a", "sentence;id\na, é;1\nb;2", None),
    ],
)
def test_a_table_gives_one_column(name, content, field):
    write({name: content})
    corpus = read_corpus(name, text_field=field)
    assert corpus.records == list(corpus.texts()) == ["a, é", "b"]
    assert text_of(corpus) == text_of(reopen_corpus(corpus.record)) == "a, é\nb"


def test_an_embedder_gets_whole_records_and_the_lines_of_plain_files():
    write({"a.csv": 'query,passage\nq,"two\nlines"', "b.txt": " c \n\nd"})
    assert sorted(read_corpus(["a.csv", "b.txt"]).texts()) == ["c", "d", "q", "two\nlines"]


def test_another_field_is_remembered_for_other_files():
    write({"a.jsonl": '{"body": "a", "text": "no"}', "b.jsonl": '{"body": "b"}', "c.txt": LINES})
    record = read_corpus("a.jsonl", text_field="body").record
    assert text_of(reopen_corpus(record)) == "a"
    assert text_of(find_corpus(record, data="b.jsonl")) == "b"
    assert text_of(read_corpus("c.txt")) == LINES
    with pytest.raises(InputError, match="plain text, with no column"):
        read_corpus("c.txt", text_field="text")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"body": "b"}', "Line 3 .* no text in 'text'.* text_field"),
        ('{"text": ["b"]}', "Line 3 .* no text, and no list of messages"),
        ('{"text": "b', "line 3 .* is not JSON"),
        ("[" * 10**5, "line 3 .* is not JSON"),
        ("7", "Line 3 .* not a JSON object"),
        ('{"text": "\\ud83d"}', "Line 3 .* half a character"),
    ],
    ids=range(6),
)
def test_a_bad_line_is_named(line, message):
    write({"a.jsonl": f'{{"text": "a"}}\r\n\r\n{line}'})
    with pytest.raises(InputError, match=message):
        read_corpus("a.jsonl")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", LINES.encode()),
        ("a.jsonl", b'{"body": "b"}\n'),
        ("a.csv", b"text,label\na,1\n"),
        ("a.txt", "Вечером пошёл дождь".encode("cp1251")),
    ],
    ids=["json lines", "without the field", "table", "garbled"],
)
def test_a_corpus_that_was_once_read_as_plain_windows_1252_still_is(name, content):
    write({name: content, f"moved/{name}": content})
    as_it_began = content.decode("cp1252")
    record = CorpusRecord(str(Path(name).absolute()), sha256(as_it_began.encode()).hexdigest())
    for data in (None, name, f"moved/{name}"):
        corpus = find_corpus(record, data=data)
        assert text_of(corpus) == as_it_began
        assert replace(corpus.record, name=record.name) == record


@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_a_folder_whose_encodings_were_once_guessed_reopens(encoding):
    forms = ["utf-8", "utf-16", "utf-32", "cp1252", "cp1252" if encoding else "utf-16-be"]
    write({f"d/{k}.txt": "café\r\n".encode(form) for k, form in enumerate(forms)})
    write({"d/5.csv": "text\nx\n", "d/6.json": '["y",]', "d/7.png": b"\x89PNG\0\0\0\rIHDR\0\0"})
    expected = "café\n" * 5 + "text\nx\ny"
    digest = sha256(expected.encode()).hexdigest()
    record = CorpusRecord(str(Path("d").absolute()), digest, encoding, text_field="text")
    assert text_of(reopen_corpus(record)) == expected
    assert text_of(read_corpus("d", remembered=record)) == expected


def test_standard_input_is_read_like_a_file(monkeypatch):
    pipe(monkeypatch, gzip.compress(b'{"text": "a"}\n{"text": "b"}'))
    corpus = read_corpus("-")
    assert text_of(corpus) == "a\nb"
    with pytest.raises(InputError, match="piped in"):
        reopen_corpus(corpus.record)
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(InputError, match="cannot share"):
        read_corpus("-")


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="this system has no /dev/fd")
def test_a_named_pipe_is_kept_too():
    reading, writing = os.pipe()
    os.write(writing, "да".encode("cp1251"))
    os.close(writing)
    corpus = read_corpus(f"/dev/fd/{reading}", "cp1251").bound_for(Path("run"))
    os.close(reading)
    corpus.keep(Path("run"))
    assert text_of(reopen_corpus(corpus.record)) == "да"


def test_a_piped_run_resumes_and_is_scored_after_it_moves(cli, tiny_flags, text):
    command = ["train", "--dense", *tiny_flags[2:], "--steps", "2", "--data", "-", "--json"]
    result = CliRunner().invoke(main, [*command, "--out", "run"], input=text.encode())
    loss = json.loads(result.stdout)["loss"]
    shutil.move("run", "moved")
    assert cli.json("eval", "moved")["loss"] == loss
    assert cli.json("eval", "moved/model.safetensors")["loss"] == loss
    assert cli.json("train", "--resume", "--out", "moved")["loss"] == loss


def test_every_command_takes_several_files_and_a_field(cli, tiny_flags, text):
    half = text.index("\n", len(text) // 2) + 1
    write({"a.jsonl": json.dumps({"body": text[:half]}), "b.txt": text[half:]})
    data = ["--data", "a.jsonl", "--data", "b.txt", "--text-field", "body"]
    sizes = [*tiny_flags[2:], "--dense", "--steps", 1]
    loss = cli.json("train", *data, *sizes, "--out", "run")["loss"]
    assert cli.json("eval", "run", "--data", "corpus.txt")["loss"] == loss
    assert cli.json("eval", "run")["loss"] == loss
    cli("train", *tiny_flags[:2], *sizes, "--out", "plain")
    assert cli.json("eval", "plain", *data)["loss"] == loss
    compressed = cli.json("compress", "plain", *data, "--chi", 2, "--method", "svd", "--out", "c")
    assert compressed["stages"]["before"]["loss"] == loss
    assert cli.json("sweep", *data, *sizes)["runs"][0]["loss"] == loss
