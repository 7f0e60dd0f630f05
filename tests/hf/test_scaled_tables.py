"""A table that scales its rows, as Gemma's and BART's do, is compressed like any other."""

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.compression.tables import Banding, TableStatistics
from pympo.nn.weights import find_weights

T = pytest.importorskip("transformers", reason="needs the extra hf")

IDS = torch.arange(4, 28).view(2, 12)
BART = {"decoder_layers": 1, "decoder_attention_heads": 2, "scale_embedding": True}
KINDS = {
    "Gemma3ForCausalLM": {"head_dim": 8, "num_key_value_heads": 2},
    "BartForConditionalGeneration": BART | {"encoder_ffn_dim": 32, "decoder_ffn_dim": 32},
}


@pytest.mark.parametrize("name", KINDS)
def test_the_scale_survives_rounding_saving_and_decompressing(tiny, name):
    model = tiny(name, vocab_size=400, num_hidden_layers=1, **KINDS[name])
    small = pympo.compress(model, bits=8, calibration=[IDS])
    table, original = small.get_input_embeddings(), model.get_input_embeddings()
    assert table.form.bits == 8
    assert_close(table(IDS), original(IDS), atol=0.01, rtol=0)
    pympo.save(small, "small")
    dense = pympo.decompress(small)
    assert type(dense.get_input_embeddings()) is type(original)
    for copy in (pympo.load("small"), dense):
        assert_close(copy(IDS).logits, small(IDS).logits, atol=0.01, rtol=0)


def test_hf_compact_scales_the_rows(tiny):
    """The export compares its own code with the model."""
    model = tiny("Gemma3ForCausalLM", num_hidden_layers=1, **KINDS["Gemma3ForCausalLM"])
    small = pympo.compress(model, bits=8, calibration=[IDS], targets="embed_tokens")
    pympo.export(small, "compact", "hf-compact")
    assert_close(pympo.load("compact")(IDS).logits, small(IDS).logits)


def test_an_error_in_the_table_counts_with_its_scale(tiny):
    model = tiny("Gemma3ForCausalLM", **KINDS["Gemma3ForCausalLM"])
    weight, table = find_weights(model)[0], model.get_input_embeddings()
    statistics = TableStatistics(weight, Banding([weight.shape[0]]))
    rows, gradient = table(IDS), torch.randn(*IDS.shape, table.embedding_dim)
    statistics.observe(table, IDS, rows)(gradient)
    rows.backward(gradient)
    assert_close(statistics.looked_up, table.weight.grad.norm(dim=1))
