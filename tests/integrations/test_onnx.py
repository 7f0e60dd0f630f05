"""Whole models in onnxruntime. Each export takes seconds, so a test checks several things."""

import json
import logging
from pathlib import Path

import onnx
import onnxruntime
import pytest
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.testing import assert_close

import pympo
from pympo import GPTConfig, InputError, PicoGPT, PympoError
from pympo.integrations.onnx import export as onnx_export
from pympo.nn.discovery import fingerprint
from pympo.nn.formats import Bands, Factored, Quantised
from pympo.nn.weights import find_weights, replace

WORDS, WIDTH = 200, 64
TEXTS = ["w5 w9 w7 w150 w3 w8", "w4", "w8 w2"]
SIZES = {
    "vocab_size": WORDS,
    "hidden_size": WIDTH,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "intermediate_size": 128,
    "initializer_range": 0.1,
}


@pytest.fixture
def tokenizer():
    words = Tokenizer(models.WordLevel({f"w{n}": n for n in range(WORDS)}, unk_token="w1"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    names = ["input_ids", "token_type_ids", "attention_mask"]
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="w0", model_input_names=names
    )


@pytest.fixture
def batch(tokenizer):
    return dict(tokenizer(TEXTS, padding=True, return_tensors="pt"))


def run(file, inputs, may_saturate=True):
    options = onnxruntime.SessionOptions()
    if not may_saturate:  # as int8 products do on x86 CPUs without VNNI
        options.add_session_config_entry("session.x64quantprecision", "1")
    session = onnxruntime.InferenceSession(file, options)
    outputs = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
    return {
        o.name: torch.from_numpy(y) for o, y in zip(session.get_outputs(), outputs, strict=True)
    }


def decode(file, ids, layers, heads, width):
    """The logits of one text, fed token by token through the cache."""
    names = [f"{n}.{part}" for n in range(layers) for part in ("key", "value")]
    cache, logits = dict.fromkeys(names, torch.zeros(1, heads, 0, width)), []
    for position in range(ids.shape[1]):
        inputs = {
            "input_ids": ids[:, position, None],
            "attention_mask": torch.ones(1, position + 1, dtype=torch.int64),
            "position_ids": torch.tensor([[position]]),
        }
        outputs = run(file, inputs | {f"past_key_values.{n}": cache[n] for n in names})
        assert list(outputs) == ["logits", *(f"present.{name}" for name in names)]
        cache = {name: outputs[f"present.{name}"] for name in names}
        logits.append(outputs["logits"])
    return torch.cat(logits, 1)


def operators(file):
    return [node.op_type for node in onnx.load(file).graph.node]


def error(observed, expected):
    return (observed - expected).norm() / expected.norm()


def tensor_bytes(model):
    return sum({t.data_ptr(): t.nbytes for t in model.state_dict().values()}.values())


def low_rank(matrix, rank=32):
    U, S, Vh = torch.linalg.svd(matrix)
    factors = U[:, :rank] * S[:rank].sqrt(), S[:rank, None].sqrt() * Vh[:rank]
    left, right = (Quantised.from_matrix(factor, 8) for factor in factors)
    return Factored([left], right)


def test_a_dense_encoder_suits_onnxruntimes_quantisers(cli, tokenizer, batch):
    model = transformers.BertModel(transformers.BertConfig(**SIZES)).eval()
    pympo.save(model, "bert", tokenizer=tokenizer)
    assert (
        "agree with the model's" in cli("export", "bert", "--format", "onnx", "--out", "o").stdout
    )
    onnx.checker.check_model("o/model.onnx", full_check=True)
    assert transformers.AutoConfig.from_pretrained("o").hidden_size == WIDTH
    assert transformers.AutoTokenizer.from_pretrained("o")("w7 w9").input_ids == [7, 9]
    batch["token_type_ids"][:, 3:] = 1
    expected = model(**batch).last_hidden_state
    assert_close(run("o/model.onnx", batch), {"last_hidden_state": expected}, atol=1e-4, rtol=0)
    assert Path("o/model.onnx").stat().st_size < tensor_bytes(model) - 4 * WIDTH**2 + 4_000

    quantize_dynamic("o/model.onnx", "int8.onnx", per_channel=True)
    quantiser = MatMulNBitsQuantizer(onnx.load("o/model.onnx"), block_size=32)
    quantiser.process()
    quantiser.model.save_model_to_file("int4.onnx")
    for file, product in (("int8.onnx", "MatMulInteger"), ("int4.onnx", "MatMulNBits")):
        assert operators(file).count(product) == 6
        assert error(run(file, batch)["last_hidden_state"], expected) < 0.2


def test_a_classifier_multiplies_its_8_bit_factors_in_integers(tokenizer, batch):
    config = transformers.DistilBertConfig(**SIZES, hidden_dim=128, num_labels=3)
    model = transformers.DistilBertForSequenceClassification(config)
    blocks = [weight for weight in find_weights(model) if ".layer." in weight.name]
    replace(model, {weight: low_rank(weight.matrix()) for weight in blocks})
    before, disabled = fingerprint(model), logging.root.manager.disable
    file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    with pytest.raises(InputError, match="is an ONNX export"):
        pympo.load("out")
    assert (model.training, fingerprint(model)) == (True, before)
    assert logging.root.manager.disable == disabled
    assert operators(file).count("DynamicQuantizeMatMul") == 12
    assert operators(file).count("Attention0") == 1
    assert "Transpose" not in operators(file)
    del batch["token_type_ids"]
    logits = run(file, batch, may_saturate=False)["logits"]
    assert error(logits, model.eval()(**batch).logits) < 0.05


@pytest.mark.parametrize("is_live", [False, True])
def test_an_embedder_gives_the_vectors_of_sentence_transformers(tokenizer, batch, is_live):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules

    pympo.save(transformers.BertModel(transformers.BertConfig(**SIZES)), "b", tokenizer=tokenizer)
    pooling = modules.Pooling(WIDTH, pooling_mode="mean")
    stages = [modules.Transformer("b"), pooling, modules.Dense(WIDTH, 10), modules.Normalize()]
    model = SentenceTransformer(modules=stages, device="cpu")
    model.save("embedder", create_model_card=False)
    outputs = run(pympo.export(model if is_live else "embedder", "o", "onnx") / "model.onnx", batch)
    assert json.loads(Path("o/2_Dense/config.json").read_text())["out_features"] == 10
    assert list(outputs) == ["last_hidden_state", "token_embeddings", "sentence_embedding"]
    assert_close(outputs["token_embeddings"], outputs["last_hidden_state"])
    assert_close(outputs["sentence_embedding"], torch.from_numpy(model.encode(TEXTS)))


def test_a_rounded_llama_in_bfloat16_keeps_its_size_and_has_a_cache(tokenizer):
    config = transformers.LlamaConfig(**SIZES, num_key_value_heads=2, tie_word_embeddings=True)
    model = transformers.LlamaForCausalLM(config).bfloat16().eval()
    table, *others = find_weights(model)
    common, rare = table.matrix().split([40, WORDS - 40])
    forms = {weight: Quantised.from_matrix(weight.matrix(), 4, 32) for weight in others}
    forms[table] = Bands(None, [Quantised.from_matrix(common, 8), low_rank(rare)])
    replace(model, forms)
    file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    assert model.dtype == torch.bfloat16
    assert Path("out/generation_config.json").is_file()
    assert file.stat().st_size < tensor_bytes(model) + 14_000
    ids = torch.tensor([[3, 199, 40, 39, 7]])
    assert error(decode(file, ids, 1, 2, 16), model.float()(ids).logits) < 0.05


def test_a_large_gpt2_stores_its_tied_table_once_beside_the_graph(tokenizer, monkeypatch):
    monkeypatch.setattr(onnx_export, "_LARGEST_FILE", 1_000)
    sizes = {"n_embd": WIDTH, "n_layer": 2, "n_head": 4, "n_positions": 8}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=WORDS, **sizes)).eval()
    file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    assert 0.9 < Path("out/model.onnx_data").stat().st_size / tensor_bytes(model) <= 1
    ids = torch.randint(WORDS, (1, 8))
    assert_close(decode(file, ids, 2, 4, 16), model(ids).logits, atol=1e-4, rtol=0)


def test_a_picogpt_comes_with_its_alphabet_and_replaces_an_older_export():
    Path("out").mkdir()
    for name in ("model.onnx", "model.onnx_data", "tokenizer.json", "notes.txt"):
        Path("out", name).write_text("older")
    model = PicoGPT(GPTConfig(4, width=16, heads=2, layers=2, context=6), 'a\n"é').double()
    for block in model.blocks:
        block.mlp.up = pympo.MPOLinear(16, 64, chi=3).double()
    model.embedding = pympo.MPOEmbedding(4, 16, chi=2, padding_idx=1).double()
    file = pympo.export(model, "out", "onnx", overwrite=True) / "model.onnx"
    names = {each.name for each in Path("out").iterdir()}
    assert names == {"model.onnx", "config.json", "alphabet.json", "notes.txt"}
    assert json.loads(Path("out/alphabet.json").read_text()) == ["a", "\n", '"', "é"]
    assert json.loads(Path("out/config.json").read_text())["context"] == 6
    ids = torch.tensor([[2, 1, 0, 3, 3, 1]])
    assert_close(decode(file, ids, 2, 2, 8), model(ids).float(), atol=1e-5, rtol=0)


def test_a_graph_that_differs_from_the_model_is_not_written():
    model = PicoGPT(GPTConfig(4, width=8, heads=2, layers=1, context=6), "abcd")
    model.blocks[0].register_forward_hook(lambda module, inputs, output: output + 0.1 * inputs[0])
    with pytest.raises(PympoError, match="outputs differ from the model's"):
        pympo.export(model, "out", "onnx")
    assert not list(Path().iterdir())


def test_products_stay_exact_where_rounded_activations_would_spoil_the_outputs():
    model = PicoGPT(GPTConfig(4, width=32, heads=2, layers=1, context=6), "abcd")
    (block,) = model.blocks
    block.mlp_norm.bias.data[0], block.mlp.up.weight.data[:, 0] = 1e3, 0  # an unused outlier
    block.mlp.down.weight.data *= 10
    up = next(weight for weight in find_weights(model) if weight.name.endswith("mlp.up"))
    replace(model, {up: Quantised.from_matrix(up.matrix(), 4, 32)})
    with pytest.warns(UserWarning, match="its export is slower"):
        file = pympo.export(model, "out", "onnx", progress=False) / "model.onnx"
    ids = torch.randint(4, (1, 6))
    assert error(decode(file, ids, 1, 2, 16), model(ids)) < 1e-3


def test_a_forward_pass_that_branches_on_values_is_refused_in_one_line(capfd):
    model = PicoGPT(GPTConfig(4, width=8, heads=2, layers=1, context=6), "abcd")
    model.final_norm.register_forward_hook(lambda module, inputs, y: y if y.sum() > 0 else -y)
    with pytest.raises(PympoError, match=r"\ACannot export this PicoGPT to ONNX: .*\Z"):
        pympo.export(model, "out", "onnx")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "sizes", "reason"),
    [
        ("T5Model", {"d_model": 8, "d_ff": 8, "num_layers": 1, "vocab_size": 9}, "and a decoder"),
        ("ViTModel", SIZES, "does not read text"),
        ("MambaForCausalLM", SIZES, "not a plain key-value cache"),
    ],
)
def test_other_kinds_of_model_are_refused(name, sizes, reason):
    kind = getattr(transformers, name)
    with pytest.raises(PympoError, match=f"Cannot export this {name} to ONNX: .*{reason}"):
        pympo.export(kind(kind.config_class(**sizes)), "out", "onnx")
    assert not list(Path().iterdir())


def test_weights_that_are_not_finite_are_refused(tiny_model):
    tiny_model.final_norm.bias.data[0] = torch.nan
    with pytest.raises(PympoError, match="not finite"):
        pympo.export(tiny_model, "out", "onnx")


def test_an_export_never_takes_the_place_of_a_model(tokenizer):
    pympo.save(transformers.BertModel(transformers.BertConfig(**SIZES)), "m", tokenizer=tokenizer)
    with pytest.raises(InputError, match="holds a model"):
        pympo.export("m", "m", "onnx", overwrite=True)
    assert pympo.load("m").config.hidden_size == WIDTH


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr("pympo.workflows.export.find_spec", lambda name: name != "onnxruntime")
    line = cli.error("export", "shakespeare-chi16", "--format", "onnx", "--out", "out")
    assert "needs onnxruntime" in line
    assert 'pip install ".[onnx]"' in line
