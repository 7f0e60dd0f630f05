"""No route by which a model is opened fetches kernels. Each function that would is a mock."""

import json
from pathlib import Path
from unittest.mock import Mock

import pytest

import pympo
from pympo.hf.heads import with_new_head

T = pytest.importorskip("transformers", reason="needs the extra hf")
modeling_compact = pytest.importorskip("pympo.hf.modeling_compact")
pytest.importorskip("kernels", reason="without the package kernels, none can be fetched")


@pytest.fixture
def fetches(monkeypatch):
    fetch = Mock(side_effect=OSError("a kernel was asked for"))
    monkeypatch.setattr("transformers.integrations.hub_kernels.get_kernel", fetch)
    monkeypatch.setattr("transformers.integrations.hub_kernels.kernelize", fetch)
    monkeypatch.setattr("transformers.modeling_utils.kernelize", fetch, raising=False)
    return fetch


def opened_by_every_route():
    config = T.AutoConfig.from_pretrained("compact", trust_remote_code=False)
    config._attn_implementation = "someone/attention"
    yield modeling_compact.CompactModel.from_pretrained("compact", config=config)
    yield from map(pympo.load, ("dense", "small", "compact"))


def write_every_kind(model):
    model.save_pretrained("dense")
    pympo.save(model, "small", bits=8)
    pympo.export(model, "compact", "hf-compact")


def test_training_an_opened_model_fetches_no_kernel(tiny, fetches):
    write_every_kind(tiny("LlamaForCausalLM"))
    config = Path("dense/config.json")
    asking = {"attn_implementation": "someone/attention", "use_kernels": True}
    config.write_text(json.dumps(json.loads(config.read_text()) | asking))
    classifier, _ = with_new_head(pympo.load("dense"), ["no", "yes"])
    for model in (*opened_by_every_route(), classifier):
        assert not model.train().use_kernels
        assert model.config._attn_implementation == "sdpa"
    fetches.assert_not_called()


def test_nor_do_layers_that_ask_for_one_as_they_are_built(tiny, fetches, monkeypatch):
    model = tiny("RwkvForCausalLM", attention_hidden_size=24)
    for name in ("is_torch_cuda_available", "is_ninja_available"):
        monkeypatch.setattr(f"transformers.models.rwkv.modeling_rwkv.{name}", lambda: True)
    write_every_kind(model)
    assert {type(each) for each in opened_by_every_route()} == {type(model)}
    fetches.assert_not_called()
    type(model)(model.config)
    fetches.assert_called()
