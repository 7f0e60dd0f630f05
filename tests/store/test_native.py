import errno
import json
import os
from copy import deepcopy
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import pympo
from pympo import InputError, MPOLinear, PympoError
from pympo.nn.weights import find_weights
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model, write_model
from pympo.store.container import pack, unpack

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def saved(tiny_model):
    pympo.save(tiny_model, "model")
    return Path("model")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_mixed_layers_come_back_ready_to_use(tiny_model, dtype):
    mlp = tiny_model.blocks[0].mlp
    mlp.up = mlp.up.to_linear()
    mlp.down = MPOLinear(48, 12, [2, 5], out_modes=(2, 2, 3), in_modes=(5, 5, 2))
    pympo.save(tiny_model.to(dtype), "model")
    loaded, tokens = pympo.load("model"), torch.randint(7, (2, 8))
    assert_close(loaded.state_dict(), tiny_model.state_dict(), rtol=0, atol=0)
    assert_close(loaded(tokens), tiny_model(tokens))
    assert (loaded.config, loaded.alphabet) == (tiny_model.config, tiny_model.alphabet)
    assert not loaded.training


def test_a_tied_head_loads_tied_and_is_stored_once(tiny_model):
    tiny_model.head = tiny_model.head.to_linear()
    tiny_model.head.weight = tiny_model.embedding.weight
    pympo.save(tiny_model, "model")
    loaded = pympo.load("model")
    assert loaded.head.weight is loaded.embedding.weight
    assert "head.weight" not in safetensors.torch.load_file("model")


def test_the_corpus_record_follows_the_model(run):
    record = read_model(run).corpus
    pympo.save(pympo.compress(deepcopy(pympo.load(run)), chi=2), "again")
    assert record.name.endswith("corpus.txt")
    assert read_model("again").corpus == record


def test_load_chooses_a_device(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert next(pympo.load("shakespeare-tiny", "auto").parameters()).is_cpu
    with pytest.raises(InputError, match="CUDA is not available"):
        pympo.load("shakespeare-tiny", "cuda")


def test_version_1_opens_whole():
    file = FORMATS / "run-1" / "model.safetensors"
    assert_close(pympo.load(file).state_dict(), safetensors.torch.load_file(file), rtol=0, atol=0)


def test_version_2_opens_with_each_kind_a_tie_and_8_bits():
    model = pympo.load(FORMATS / "model-2")
    recorded = json.loads((FORMATS / "model-2" / "expected.json").read_text())
    logits = model(torch.tensor([recorded["ids"]]))[0, -1]
    assert logits.tolist() == pytest.approx(recorded["logits"], abs=1e-5)
    assert {weight.kind for weight in find_weights(model)} == {"banded", "dense", "low-rank", "mpo"}
    assert model.head.form is model.embedding.form


def test_an_intact_file_with_an_unknown_kind_asks_for_an_upgrade(saved):
    contents = unpack(saved)
    tensors = {
        name.replace("head.cores", "head.form.nodes"): t for name, t in contents.tensors.items()
    }
    saved.write_bytes(safetensors.torch.save(*pack(tensors, contents.settings)))
    with pytest.raises(InputError, match=r"is intact.*nodes.*upgrade"):
        pympo.load(saved)


def test_only_the_named_parameters_are_rounded():
    model = pympo.PicoGPT(pympo.GPTConfig(3, width=32, heads=2, layers=1, context=8), "abc")
    up = model.blocks[0].mlp.up.weight
    write_model(Path("model"), StoredModel(model), 8, {up})
    opened = pympo.load("model").state_dict()
    changed = [name for name, t in model.state_dict().items() if not torch.equal(t, opened[name])]
    assert changed == ["blocks.0.mlp.up.weight"]


def test_saving_sets_no_random_state_that_another_thread_may_be_using(tiny_model, monkeypatch):
    before = torch.get_rng_state()
    monkeypatch.delattr(torch, "set_rng_state")
    write_model(Path("model"), StoredModel(tiny_model))
    assert torch.equal(torch.get_rng_state(), before)


def test_save_overwrites_only_when_asked(tiny_model, saved):
    with pytest.raises(InputError, match="already exists"):
        pympo.save(tiny_model, saved)
    pympo.save(tiny_model.float(), saved, overwrite=True)
    assert pympo.load(saved).head.bias.dtype == torch.float32


def test_a_full_disk_leaves_the_old_file(tiny_model, saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PympoError, match="No space left"):
        pympo.save(tiny_model.float(), saved, overwrite=True)
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


@pytest.mark.parametrize("keep", [0, 5, 100, -1])
def test_truncated(saved, keep):
    saved.write_bytes(saved.read_bytes()[:keep])
    with pytest.raises(InputError, match="truncated"):
        pympo.load(saved)


def test_foreign_files(tiny_model):
    torch.save(tiny_model.state_dict(), "pickle")
    safetensors.torch.save_file({"x": torch.ones(1)}, "other")
    for name, message in (
        ("pickle", "not a model"),
        ("other", "another program"),
        (".", "no model"),
    ):
        with pytest.raises(InputError, match=message):
            pympo.load(name)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda header, _: header.update(version=4, novelty=1), "upgrade pympo"),
        (lambda header, _: header.pop("version"), "'version' is missing"),
        (lambda header, _: header["config"].update(widht=1), "'widht' is no known setting"),
        (lambda header, _: header.update(alphabet="ab"), "alphabet has 2"),
        (lambda header, _: header.update(step="many"), r"Expected `int`, got `str` - at `\$.step`"),
        (lambda header, _: header["config"].update(width=3 * 10**6), "limit"),
        (lambda header, _: header["config"].update(layers=3), "do not fit"),
        (lambda _, tensors: tensors.pop("head.cores.1"), "no MPO"),
        (lambda _, tensors: tensors["head.bias"].fill_(torch.nan), "NaN"),
        (lambda _, tensors: tensors.update({k: t.long() for k, t in tensors.items()}), "damaged"),
    ],
)
def test_spoiled_content_of_version_1_which_has_no_checksum(saved, spoil, message):
    with safetensors.safe_open(saved, "pt") as file:
        header = json.loads(file.metadata()["pympo"])
    tensors = safetensors.torch.load(saved.read_bytes())
    header = {key: header[key] for key in ("config", "alphabet", "corpus", "step")} | {"version": 1}
    spoil(header, tensors)
    safetensors.torch.save_file(tensors, saved, {"pympo": json.dumps(header)})
    with pytest.raises(InputError, match=message) as caught:
        pympo.load(saved)
    assert "\n" not in str(caught.value)


def test_an_mpo_embedding_is_saved_and_exported(cli, tiny_model):
    tiny_model.embedding = pympo.MPOEmbedding.from_embedding(tiny_model.embedding, chi=2)
    pympo.save(tiny_model, "model")
    tokens = torch.randint(7, (2, 8))
    for kind in ("mpo", "picogpt"):
        cli("export", "model", "--format", kind, "--out", kind)
    for name in ("model", "mpo", "picogpt"):
        assert_close(pympo.load(name)(tokens).float(), tiny_model(tokens).float())


def test_small_cores_of_an_absurd_matrix_are_refused(tiny_model, monkeypatch):
    monkeypatch.setattr("pympo.picogpt.files.native.require_opens", lambda *_: None)
    tiny_model.head = MPOLinear(12, 7, 1, out_modes=[9] * 9, in_modes=[9] * 9, dtype=torch.float64)
    pympo.save(tiny_model, "model")
    with pytest.raises(InputError, match="padded size of head"):
        pympo.load("model")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda model: model.head.bias.data.fill_(torch.nan), "head.bias is NaN"),
        (lambda model: model.final_norm.float(), "several dtypes"),
        (lambda model: model.blocks.pop(1), r"blocks\.1"),
        (lambda model: setattr(model, "head", torch.nn.Linear(12, 9).double()), "head"),
    ],
)
def test_a_save_that_would_not_open_leaves_the_old_file(tiny_model, change, cause):
    pympo.save(tiny_model, "model")
    before = Path("model").read_bytes()
    change(tiny_model)
    with pytest.raises(InputError, match=f"not saved, because.*{cause}"):
        pympo.save(tiny_model, "model", overwrite=True)
    assert Path("model").read_bytes() == before


def test_the_sample_with_rounded_weights_opens():
    sample = FORMATS / "model-2-rounded"
    expected = json.loads((sample / "expected.json").read_text())
    logits = pympo.load(sample)(torch.tensor([expected["ids"]]))[0, -1]
    assert logits.tolist() == pytest.approx(expected["logits"], abs=1e-4)
