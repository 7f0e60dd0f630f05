"""What a user may publish names no folder, and still finds its corpus, base and original."""

import shutil
from pathlib import Path

import pytest

import pympo
from pympo.text.corpus import read_corpus

SECRET = "confidential"


def assert_private(*paths):
    files = [f for path in map(Path, paths) for f in (path, *path.rglob("*")) if f.is_file()]
    assert files
    for file in files:
        for word in (SECRET, Path.cwd().name):
            assert word.encode() not in file.read_bytes(), file


@pytest.fixture
def secret():
    Path(SECRET).mkdir()
    return Path(SECRET)


@pytest.mark.parametrize(
    ("data", "public"),
    [
        (f"{SECRET}/a.txt", "a.txt"),
        (SECRET, "local files"),
        (f"{SECRET}/*.txt", "local files"),
        ([f"{SECRET}/a.txt", f"{SECRET}/b.txt"], "a.txt and 1 more"),
    ],
)
def test_only_this_machine_knows_where_a_corpus_is(secret, data, public):
    for name in ("a.txt", "b.txt"):
        (secret / name).write_text("abcdefg" * 30)
    model = pympo.PicoGPT(pympo.GPTConfig(8, 8, 1, 1, 8), "\nabcdefg")
    model.corpus = record = read_corpus(data).record
    pympo.save(model, "model.safetensors")
    assert_private("model.safetensors")
    assert pympo.load("model.safetensors").corpus == record
    loss = pympo.evaluate("model.safetensors").loss

    shutil.rmtree("cache")
    assert pympo.load("model.safetensors").corpus.name == public
    with pytest.raises(pympo.InputError, match=r"cannot be found; name the text to use with data"):
        pympo.evaluate("model.safetensors")
    assert pympo.evaluate("model.safetensors", data).loss == loss


def test_a_run_knows_its_corpus_without_the_cache(secret, text):
    (data := secret / "a.txt").write_bytes(text.encode())
    sizes = {"width": 8, "heads": 1, "layers": 1, "context": 8}
    result = pympo.train(dense=True, data=data, out="run", steps=1, **sizes)
    assert_private("run/model.safetensors", "run/checkpoint.safetensors")
    shutil.rmtree("cache")
    assert pympo.load("run").corpus.name == str(data.absolute())
    assert pympo.evaluate("run").loss == pytest.approx(result.score.loss)
