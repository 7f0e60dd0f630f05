"""Every kind of Hugging Face model comes back as itself."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import pympo
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import LowRank
from pympo.nn.weights import find_weights, replace

T = pytest.importorskip("transformers", reason="needs the extra hf")

BERT = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
BERT |= {"intermediate_size": 48}
TEXT = {**BERT, "vocab_size": 50, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
GPT2 = {key: value for key, value in TEXT.items() if key != "intermediate_size"}
T5 = {"vocab_size": 50, "d_model": 32, "d_kv": 16, "d_ff": 48, "num_layers": 1, "num_heads": 2}
WHISPER = {"vocab_size": 50, "d_model": 32, "max_source_positions": 4, "num_mel_bins": 4}
for side in ("encoder", "decoder"):
    WHISPER |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 48}
WHISPER |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
WAV2VEC = {**BERT, "conv_dim": [8], "conv_stride": [2], "conv_kernel": [2]}
WAV2VEC |= {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}

IDS = {"input_ids": torch.arange(3, 9)[None]}
DECODER = {"decoder_input_ids": IDS["input_ids"]}
MODELS = {
    "GPT2ForSequenceClassification": (GPT2, {"input_ids": torch.arange(3, 48).view(15, 3)}),
    "BertForMaskedLM": (TEXT, IDS),
    "BertModel": (TEXT, IDS),
    "MixtralForCausalLM": (TEXT | {"num_key_value_heads": 1, "num_local_experts": 2}, IDS),
    "T5ForConditionalGeneration": (T5, IDS | DECODER),
    "WhisperForConditionalGeneration": (
        WHISPER | {"begin_suppress_tokens": None},
        {"input_features": torch.ones(1, 4, 8), **DECODER},
    ),
    "Wav2Vec2ForCTC": (WAV2VEC, {"input_values": torch.arange(20.0)[None]}),
    "ViTForImageClassification": (
        BERT | {"image_size": 8, "patch_size": 4},
        {"pixel_values": torch.arange(192.0).view(1, 3, 8, 8)},
    ),
}


def make(name, **options):
    kind = getattr(T, name)
    return kind(kind.config_class(**MODELS[name][0]), **options).eval()


def output(model):
    return model(**MODELS[type(model).__name__][1])[0]


def assert_same(loaded, model):
    assert type(loaded) is type(model)
    assert count_parameters(loaded) == count_parameters(model)
    assert_close(output(loaded), output(model))


def low_rank(weight):
    rows, columns = weight.shape
    return LowRank.from_factors(torch.randn(rows, 2) / 5, torch.randn(2, columns) / 5)


@pytest.mark.parametrize("name", MODELS)
def test_plain_compressed_and_exported(name):
    model = make(name)
    pympo.save(model, "plain")
    assert_same(pympo.load("plain"), model)
    pympo.save(model, "bytes", bits=8)
    assert type(rounded := pympo.load("bytes")) is type(model)
    assert (output(rounded) - output(model)).norm() < 0.03 * output(model).norm()

    small = pympo.compress(pympo.load("plain"), chi=2)
    pympo.save(small, "small")
    assert_same(pympo.load("small"), small)
    small.save_pretrained("theirs")
    assert_same(pympo.load("theirs"), small)
    type(small).save_pretrained(small, "renamed")  # as pympo 0.1 did, under the original's names
    assert_same(pympo.load("renamed"), small)
    pympo.export(small, "dense", format="hf")
    assert count_parameters(small) < count_parameters(model)
    assert_close(output(type(model).from_pretrained("dense")), output(small), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["BertForMaskedLM", "T5ForConditionalGeneration"])
def test_compressed_tables_stay_tied(name):
    model = make(name)
    tied = [weight for weight in find_weights(model) if len(weight.names) > 1]
    assert tied
    pympo.save(replace(model, {weight: low_rank(weight) for weight in tied}), "small")
    assert_same(pympo.load("small"), model)


def test_an_encoder_without_its_pooler():
    model = make("BertModel", add_pooling_layer=False)
    for folder, saved in (("plain", model), ("small", pympo.compress(model, chi=2))):
        pympo.save(saved, folder)
        assert_same(pympo.load(folder), saved)


def test_version_1_recorded_no_class():
    small = pympo.compress(make("T5ForConditionalGeneration"), chi=2)
    small.config.save_pretrained("old")
    tensors = {name: tensor.clone() for name, tensor in small.state_dict().items()}
    aliases = dict.fromkeys(small.all_tied_weights_keys, "shared.weight")
    header = {"pympo": json.dumps({"version": 1, "aliases": aliases})}
    stored = {name: tensor for name, tensor in tensors.items() if name not in aliases}
    safetensors.torch.save_file(stored, "old/pympo.safetensors", header)
    assert_same(pympo.load("old"), small)


def test_a_processor_goes_through_the_commands(cli):
    pympo.save(make("ViTForImageClassification"), "vit")
    Path("vit/preprocessor_config.json").write_text('{"size": 8}')
    cli("compress", "vit", "--chi", 2, "--out", "small")
    cli("export", "small", "--format", "hf", "--out", "dense")
    pympo.save(pympo.load("dense"), "again")
    assert Path("again/preprocessor_config.json").read_text() == '{"size": 8}'
    assert "ViTForImageClassification" in cli("info", "small").stdout
    assert "Vision models are out of scope" in cli.error("eval", "small")
    assert "causal language model" in cli.error("generate", "small", "--prompt", "a")


def test_saving_leaves_the_model_as_it_was():
    model = make("BertModel").train()
    before = model.config.to_dict()
    pympo.save(model, "plain")
    pympo.save(model, "bytes", bits=8)
    assert model.training
    assert model.config.to_dict() == before


def test_a_class_that_transformers_lacks_is_not_changed_in_silence():
    class Mine(T.GPT2ForSequenceClassification):
        pass

    model = Mine(T.GPT2Config(**GPT2))
    with pytest.warns(UserWarning, match="take this Mine for a GPT2ForSequenceClassification"):
        pympo.save(model, "bytes", bits=8)
    model.save_pretrained("plain")
    with pytest.raises(pympo.InputError, match=r"Mine.*score\.weight"):
        pympo.load("plain")
