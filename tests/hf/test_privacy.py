"""What a user may publish names no folder, and still finds its corpus, base and original."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import pympo
from pympo.data.corpus import read_corpus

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
    with pytest.raises(pympo.InputError, match=r"find the model's corpus.*name the text"):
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


@pytest.fixture
def encoder(secret, tiny, letters):
    """A folder whose tokenizer notes where it came from, as many releases of transformers do."""
    folder = secret / "encoder"
    tiny("BertModel").save_pretrained(folder)
    letters().save_pretrained(folder)
    settings = folder / "tokenizer_config.json"
    paths = {"name_or_path": str(folder), "special_tokens_map_file": str(folder.absolute() / "m")}
    settings.write_text(json.dumps(json.loads(settings.read_text()) | paths))
    Path("lines.txt").write_text("".join(f"a {x} {y}\n" for x in "abcdef" for y in "uvwxyz"))
    return folder


def test_a_compressed_model_finds_its_original_and_refuses_another(encoder, tiny):
    pympo.compress(encoder, chi=4, method="svd", out="small")
    for kind in ("hf", "hf-compact"):
        pympo.export("small", kind, kind)
    pympo.load("small").save_pretrained("checkpoint")
    assert_private("small", "hf", "hf-compact", "checkpoint")
    expected = pympo.evaluate("small", "lines.txt", original=encoder)
    assert pympo.evaluate("small", "lines.txt") == expected

    shutil.move(encoder, "moved")
    with pytest.raises(pympo.InputError, match=r"made from \./encoder, which cannot be found"):
        pympo.evaluate("small", "lines.txt")
    tiny("BertModel").save_pretrained(encoder)
    with pytest.raises(pympo.InputError, match="encoder holds other weights"):
        pympo.evaluate("small", "lines.txt")
    shutil.move("moved", "encoder")
    shutil.rmtree("cache")
    assert pympo.evaluate("small", "lines.txt") == expected


def test_a_model_that_changed_since_it_was_loaded_is_not_compared_with_its_folder(encoder):
    model = pympo.load(encoder)
    model.pooler.dense.bias.data += 1
    small = pympo.compress(model, chi=4, method="svd")
    with pytest.raises(pympo.InputError, match="holds other weights"):
        pympo.evaluate(small, "lines.txt")


def test_an_original_with_other_tokens_is_refused(encoder, letters):
    pympo.compress(encoder, chi=4, method="svd", out="small")
    letters(backwards=True).save_pretrained(encoder)
    with pytest.raises(pympo.InputError, match="differ in their kind, tokens"):
        pympo.evaluate("small", "lines.txt")


def test_the_path_that_a_release_recorded_is_used_and_not_passed_on(encoder):
    model = pympo.load(encoder)
    model.config.pympo_original = str(encoder.absolute())
    model.save_pretrained("old")
    for file in encoder.glob("tokenizer*"):
        shutil.copy(file, "old")
    assert pympo.evaluate("old", "lines.txt").cosine == pytest.approx(1)
    pympo.save(pympo.load("old"), "again")
    assert_private("again")


@pytest.mark.parametrize("kind", ["picogpt", "transformers"])
def test_an_adapter_finds_its_base_by_the_cache_or_by_their_places(kind, encoder, tiny_model):
    base = encoder
    if kind == "picogpt":
        pympo.save(tiny_model, base := encoder.with_name("base.safetensors"))
    model = pympo.add_adapter(pympo.load(base), "mpo", 2)
    pympo.save(model, "adapters/tuned")
    assert_private("adapters")

    shutil.move("adapters/tuned", "alone")
    torch.testing.assert_close(pympo.load("alone").state_dict(), model.state_dict())
    shutil.move("alone", "adapters/tuned")
    shutil.rmtree("cache")
    Path("project").mkdir()
    for folder in ("adapters", SECRET):
        shutil.move(folder, "project")
    torch.testing.assert_close(
        pympo.load("project/adapters/tuned").state_dict(), model.state_dict()
    )


def test_saving_needs_no_cache(encoder, monkeypatch):
    monkeypatch.setenv("PYMPO_CACHE", "lines.txt")
    pympo.save(pympo.add_adapter(pympo.load(encoder), "mpo", 2), "tuned")
    assert pympo.load("tuned").adapter_base == encoder.resolve()
