from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.api.models import open_task

EACH_KIND = Path(__file__).parents[1] / "formats" / "model-2"


def test_a_live_model_scores_as_its_folder_and_as_the_command(cli, run):
    model = pympo.load(run).train()
    score = pympo.evaluate(model)
    assert model.training
    assert score == pympo.evaluate(run, split="val")
    assert cli.json("eval", run) == {k: v for k, v in vars(score).items() if v is not None}


def test_another_module_is_refused(corpus_file):
    with pytest.raises(InputError, match="A Linear is no language model"):
        pympo.evaluate(torch.nn.Linear(2, 2), corpus_file)


def test_windows_have_the_length_asked_for_within_the_models_positions(run):
    opened = open_task(run)
    corpus = opened.read_data(None)
    assert torch.cat(opened.batches(corpus, tokens=64, length=8)).shape == (8, 8)
    assert torch.cat(opened.batches(corpus, tokens=64, length=99)).shape == (4, 16)


@pytest.mark.parametrize("file_format", ["mpo", "picogpt"])
def test_every_kind_of_weight_is_exported(file_format):
    model, tokens = pympo.load(EACH_KIND), torch.arange(8)[None]
    before = str(model)
    assert_close(pympo.load(pympo.export(model, "out", file_format))(tokens), model(tokens))
    assert str(model) == before


def test_export_overwrites_only_when_asked(tiny_model):
    Path("out").write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        pympo.export(tiny_model, "out", format="npz")
    for file_format, message in (("hf", "not a Hugging Face model"), ("gguf", "mpo or npz")):
        with pytest.raises(InputError, match=message):
            pympo.export(tiny_model, "other", format=file_format)
    with pytest.raises(InputError, match="out is in the way"):
        pympo.export(tiny_model, "out", format="npz", overwrite=True)
    assert Path("out").read_text() == "mine"
    Path("out").write_text("")
    assert pympo.export(tiny_model, "out", format="npz", overwrite=True).read_bytes()[:2] == b"PK"
